import type { BufferPool } from '../workers/buffer-pool.ts';
import type { CachedBlock, CachedFile, CacheKey, Shelf } from './cached-file.ts';
import { LargeFiles } from './large-files.ts';
import { SmallFiles } from './small-files.ts';

/** File systems hand out space in units of this size. */
const ALLOCATION_UNIT = 4096;

export type Geometry = Pick<BufferPool, 'blockSize' | 'pageSize' | 'blockLength'>;

/** The latest time of use at which a block may be evicted, for copies and for own blocks. */
export type Evictable = Readonly<Record<'copies' | 'own', number>>;
export const EVERYTHING: Evictable = { copies: Number.POSITIVE_INFINITY, own: Number.POSITIVE_INFINITY };

/** What a tier holds, and in which order it goes. Does no I/O. Changing a block that has gone does nothing. */
export class TierIndex {
  readonly #geometry: Geometry;
  readonly #small: Shelf = new SmallFiles();
  readonly #large = new LargeFiles();
  /** Counts reservations and uses. A record has 48 bits for it: 89 years at 100,000 a second. */
  #clock = 0;
  /** Of every reserved block. */
  usedBytes = 0;
  writtenBytes = 0;

  constructor(geometry: Geometry) {
    this.#geometry = geometry;
  }

  get clock(): number {
    return this.#clock;
  }

  get fileCount(): number {
    return this.#small.count + this.#large.count;
  }

  costOf(key: CacheKey, index: number): number {
    return Math.ceil(this.#geometry.blockLength(key.size, index) / ALLOCATION_UNIT) * ALLOCATION_UNIT;
  }

  /** Whatever its size. */
  fileNamed(id: string): CachedFile | undefined {
    return this.#large.file(id) ?? this.#small.file(id);
  }

  file(key: CacheKey): CachedFile | undefined {
    const file = this.#shelfOf(key).file(key.id);
    return file?.size === key.size ? file : undefined;
  }

  /** Only a block that can be read. */
  block(key: CacheKey, index: number): CachedBlock | undefined {
    const block = this.file(key)?.block(index);
    return block?.written ? block : undefined;
  }

  isWhole(file: CachedFile): boolean {
    return file.written === Math.ceil(file.size / this.#geometry.blockSize);
  }

  partialFiles(): CachedFile[] {
    return this.#large.all().filter((file) => !this.isWhole(file));
  }

  /** `undefined` if the place is taken. */
  reserve(key: CacheKey, index: number, checksums: string, own: boolean): CachedBlock | undefined {
    const file = this.fileNamed(key.id);
    if (file && (file.size !== key.size || file.block(index))) return undefined;
    this.usedBytes += this.costOf(key, index);
    return this.#shelfOf(key).reserve(key, index, checksums, own, ++this.#clock);
  }

  /** Adds a block that an earlier process wrote, unless its place is taken. `endRestoring` must follow the last one. */
  restore(key: CacheKey, index: number, checksums: string, own: boolean, writtenAtSecond: number): boolean {
    const block = this.reserve(key, index, checksums, own);
    if (!block) return false;
    // Never 0, which stands for unwritten.
    const usedAt = writtenAtSecond + 1;
    this.#clock = Math.max(this.#clock, usedAt);
    block.file.onDisk = true;
    this.#countWritten(block, usedAt);
    return true;
  }

  /** Puts the restored blocks in the order in which they were written. */
  endRestoring(): void {
    this.#small.sortByUse();
    this.#large.sortByUse();
  }

  markWritten(block: CachedBlock): void {
    if (block.held && !block.written) this.#countWritten(block, ++this.#clock);
  }

  /** For a block of a large file that was reserved before it had come. */
  markWrittenInPlace(block: CachedBlock, checksums: string, own: boolean): void {
    this.#large.setChecksums(block, checksums);
    this.markWritten(block);
    this.touch(block, own);
  }

  touch(block: CachedBlock, own: boolean): void {
    if (block.held && block.written) this.#shelfOf(block.file).use(block, own, ++this.#clock);
  }

  touchAll(file: CachedFile): void {
    for (const block of file.blocks()) this.touch(block, block.own);
  }

  /** Returns the bytes that the block took up. A file goes with its last block. */
  remove(block: CachedBlock): number {
    if (!block.held) return 0;
    const cost = this.costOf(block.file, block.index);
    this.usedBytes -= cost;
    if (block.written) this.writtenBytes -= cost;
    this.#shelfOf(block.file).remove(block);
    return cost;
  }

  /**
   * The least recently used of the evictable blocks that add up to `bytes`, up to `maxBlocks`, and copies first. Those
   * that are passed over for being in use count as just used.
   */
  victims(
    bytes: number,
    maxBlocks: number,
    evictable: Evictable,
    isInUse: (file: CachedFile) => boolean,
  ): CachedBlock[] {
    const victims: CachedBlock[] = [];
    const spared: CachedBlock[] = [];
    let found = 0;
    for (const block of this.#inEvictionOrder(evictable)) {
      if (found >= bytes || victims.length === maxBlocks) break;
      if (isInUse(block.file)) spared.push(block);
      else {
        victims.push(block);
        found += this.costOf(block.file, block.index);
      }
    }
    for (const block of spared) this.touch(block, block.own);
    return victims;
  }

  #countWritten(block: CachedBlock, usedAt: number): void {
    this.writtenBytes += this.costOf(block.file, block.index);
    this.#shelfOf(block.file).use(block, block.own, usedAt);
  }

  *#inEvictionOrder(evictable: Evictable): Generator<CachedBlock> {
    for (const own of [false, true]) {
      for (const block of this.#oldestFirst(own)) {
        if (block.usedAt > (own ? evictable.own : evictable.copies)) break;
        yield block;
      }
    }
  }

  *#oldestFirst(own: boolean): Generator<CachedBlock> {
    const larges = this.#large.oldestFirst(own);
    let large = larges.next().value;
    for (const small of this.#small.oldestFirst(own)) {
      for (; large && large.usedAt < small.usedAt; large = larges.next().value) yield large;
      yield small;
    }
    for (; large; large = larges.next().value) yield large;
  }

  #shelfOf({ size }: CacheKey): Shelf {
    return size <= this.#geometry.blockSize ? this.#small : this.#large;
  }
}
