import { LruList } from './lru-list.ts';

/** File systems hand out space in units of this size. */
const ALLOCATION_UNIT = 4096;

/** A version, by the name that the cache knows it by. */
export interface CacheKey {
  readonly id: string;
  readonly size: number;
}

/** One version's sparse file. */
export class CachedFile implements CacheKey {
  readonly id: string;
  readonly size: number;
  readonly blocks: (CachedBlock | undefined)[];
  /** Blocks that have room set aside, and those of them that are written. */
  reserved = 0;
  written = 0;
  onDisk = false;
  /** The change time at which every written page was known to be right. Without it, no passthrough. */
  trustedAt: number | undefined;

  constructor({ id, size }: CacheKey, blockSize: number) {
    this.id = id;
    this.size = size;
    // An empty array would grow to 17 places for a small file's only block.
    this.blocks = size <= blockSize ? [undefined] : [];
  }
}

export class CachedBlock {
  readonly file: CachedFile;
  readonly index: number;
  /** Four bytes a page. A Latin-1 string is V8's smallest holder of bytes. */
  readonly checksums: string;
  /** Whether this node keeps it for the cluster, or holds only a copy. */
  own: boolean;
  written = false;
  older: CachedBlock | undefined;
  newer: CachedBlock | undefined;

  constructor(file: CachedFile, index: number, checksums: string, own: boolean) {
    this.file = file;
    this.index = index;
    this.checksums = checksums;
    this.own = own;
  }
}

/** What a tier holds, and in which order it goes. Does no I/O. */
export class TierIndex {
  readonly files = new Map<string, CachedFile>();
  readonly #blockSize: number;
  readonly #own = new LruList<CachedBlock>();
  readonly #copies = new LruList<CachedBlock>();
  /** Of every reserved block. */
  usedBytes = 0;
  writtenBytes = 0;

  constructor(blockSize: number) {
    this.#blockSize = blockSize;
  }

  lengthOf(key: CacheKey, index: number): number {
    return Math.min(this.#blockSize, key.size - index * this.#blockSize);
  }

  costOf(key: CacheKey, index: number): number {
    return Math.ceil(this.lengthOf(key, index) / ALLOCATION_UNIT) * ALLOCATION_UNIT;
  }

  file(key: CacheKey): CachedFile | undefined {
    const file = this.files.get(key.id);
    return file?.size === key.size ? file : undefined;
  }

  /** Only a block that can be read. */
  block(key: CacheKey, index: number): CachedBlock | undefined {
    const block = this.file(key)?.blocks[index];
    return block?.written ? block : undefined;
  }

  holds(block: CachedBlock): boolean {
    return block.file.blocks[block.index] === block;
  }

  isWhole(file: CachedFile): boolean {
    return file.written === Math.ceil(file.size / this.#blockSize);
  }

  /** `undefined` if the place is taken. */
  reserve(key: CacheKey, index: number, checksums: string, own: boolean): CachedBlock | undefined {
    let file = this.files.get(key.id);
    if (!file) {
      file = new CachedFile(key, this.#blockSize);
      this.files.set(key.id, file);
    }
    if (file.size !== key.size || file.blocks[index]) return undefined;
    const block = new CachedBlock(file, index, checksums, own);
    file.blocks[index] = block;
    file.reserved++;
    this.usedBytes += this.costOf(file, index);
    return block;
  }

  markWritten(block: CachedBlock): void {
    block.written = true;
    block.file.written++;
    this.writtenBytes += this.costOf(block.file, block.index);
    this.#listOf(block).add(block);
  }

  touch(block: CachedBlock, own: boolean): void {
    this.#listOf(block).remove(block);
    block.own = own;
    this.#listOf(block).add(block);
  }

  /** Returns the bytes that the block took up. A file goes with its last block. */
  remove(block: CachedBlock): number {
    const { file, index } = block;
    const cost = this.costOf(file, index);
    file.blocks[index] = undefined;
    this.usedBytes -= cost;
    if (block.written) {
      this.#listOf(block).remove(block);
      file.written--;
      this.writtenBytes -= cost;
    }
    if (--file.reserved === 0) this.files.delete(file.id);
    return cost;
  }

  /** The least recently used blocks that add up to `bytes`: copies first, and own blocks only if `includeOwn`. */
  victims(bytes: number, includeOwn: boolean, isInUse: (file: CachedFile) => boolean): CachedBlock[] {
    const victims: CachedBlock[] = [];
    let found = 0;
    for (const list of includeOwn ? [this.#copies, this.#own] : [this.#copies]) {
      let block = list.oldest;
      for (let left = list.size; block && left > 0 && found < bytes; left--) {
        const next: CachedBlock | undefined = block.newer;
        if (isInUse(block.file)) this.touch(block, block.own);
        else {
          victims.push(block);
          found += this.costOf(block.file, block.index);
        }
        block = next;
      }
    }
    return victims;
  }

  #listOf(block: CachedBlock): LruList<CachedBlock> {
    return block.own ? this.#own : this.#copies;
  }
}

export function blocksOf(file: CachedFile): CachedBlock[] {
  return Object.values(file.blocks).filter((block) => block !== undefined);
}
