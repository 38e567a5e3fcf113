import type { CachedBlock, CachedFile, CacheKey, Shelf } from './cached-file.ts';
import { type Links, LruList } from './lru-list.ts';

class LargeFile implements CachedFile {
  readonly id: string;
  readonly size: number;
  readonly serial: number;
  readonly places: (LargeBlock | undefined)[] = [];
  reserved = 0;
  written = 0;
  onDisk = false;
  trustedAt: number | undefined;
  isSettled = false;

  constructor({ id, size }: CacheKey, serial: number) {
    // A copy, since a slice of a record's key would keep all of that alive.
    this.id = Buffer.from(id, 'latin1').toString('latin1');
    this.size = size;
    this.serial = serial;
  }

  block(index: number): LargeBlock | undefined {
    return this.places[index];
  }

  blocks(): LargeBlock[] {
    return Object.values(this.places).filter((block) => block !== undefined);
  }
}

class LargeBlock implements CachedBlock {
  readonly file: LargeFile;
  readonly index: number;
  checksums: string;
  own: boolean;
  written = false;
  usedAt = 0;
  older: LargeBlock | undefined;
  newer: LargeBlock | undefined;

  constructor(file: LargeFile, index: number, checksums: string, own: boolean) {
    this.file = file;
    this.index = index;
    this.checksums = checksums;
    this.own = own;
  }

  get held(): boolean {
    return this.file.places[this.index] === this;
  }
}

const LINKS: Links<LargeBlock> = {
  older: (block: LargeBlock): LargeBlock | undefined => block.older,
  newer: (block: LargeBlock): LargeBlock | undefined => block.newer,
  setOlder(block: LargeBlock, older: LargeBlock | undefined): void {
    block.older = older;
  },
  setNewer(block: LargeBlock, newer: LargeBlock | undefined): void {
    block.newer = newer;
  },
};

/** Files of several blocks, as plain objects. */
export class LargeFiles implements Shelf {
  readonly #files = new Map<string, LargeFile>();
  readonly #own = new LruList(LINKS);
  readonly #copies = new LruList(LINKS);

  get count(): number {
    return this.#files.size;
  }

  file(id: string): CachedFile | undefined {
    return this.#files.get(id);
  }

  all(): CachedFile[] {
    return [...this.#files.values()];
  }

  setChecksums(block: CachedBlock, checksums: string): void {
    (block as LargeBlock).checksums = checksums;
  }

  reserve(key: CacheKey, index: number, checksums: string, own: boolean, serial: number): CachedBlock {
    const file = this.#files.get(key.id) ?? new LargeFile(key, serial);
    if (file.reserved++ === 0) this.#files.set(file.id, file);
    const block = new LargeBlock(file, index, checksums, own);
    file.places[index] = block;
    return block;
  }

  use(block: LargeBlock, own: boolean, now: number): void {
    if (block.written) this.#list(block.own).remove(block);
    else block.file.written++;
    block.written = true;
    block.own = own;
    block.usedAt = now;
    this.#list(own).add(block);
  }

  remove(block: LargeBlock): void {
    const { file } = block;
    file.places[block.index] = undefined;
    if (block.written) {
      this.#list(block.own).remove(block);
      file.written--;
    }
    if (--file.reserved === 0) this.#files.delete(file.id);
  }

  sortByUse(): void {
    for (const list of [this.#own, this.#copies]) list.sortBy((block) => block.usedAt);
  }

  oldestFirst(own: boolean): Generator<CachedBlock, undefined> {
    return this.#list(own).oldestFirst();
  }

  #list(own: boolean): LruList<LargeBlock> {
    return own ? this.#own : this.#copies;
  }
}
