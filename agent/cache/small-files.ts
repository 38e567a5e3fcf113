import type { CachedBlock, CachedFile, CacheKey, Shelf } from './cached-file.ts';
import { type Links, LruList } from './lru-list.ts';
import { NO_RECORD, RecordTable } from './record-table.ts';
import type { Slabs } from './slabs.ts';
import { CHECKSUMS_AT, NEWER, OLDER, OWN, SERIAL, SIZE, SmallBlock, SmallFile, USED_AT } from './small-file.ts';

function linksIn(slabs: Slabs): Links<number> {
  return {
    older: (record: number): number | undefined => slabs.get(record, OLDER) || undefined,
    newer: (record: number): number | undefined => slabs.get(record, NEWER) || undefined,
    setOlder: (record: number, older: number | undefined): void => slabs.set(record, OLDER, older ?? NO_RECORD),
    setNewer: (record: number, newer: number | undefined): void => slabs.set(record, NEWER, newer ?? NO_RECORD),
  };
}

/** Files of one block, as packed records. Objects would take four times the memory, 0.35% of a 100 KiB file. */
export class SmallFiles implements Shelf {
  readonly #table = new RecordTable();
  readonly #slabs = this.#table.slabs;
  readonly #own = new LruList(linksIn(this.#slabs));
  readonly #copies = new LruList(linksIn(this.#slabs));

  get count(): number {
    return this.#table.count;
  }

  file(id: string): CachedFile | undefined {
    const record = this.#table.find(id);
    return record === NO_RECORD ? undefined : new SmallFile(this.#table, record, id);
  }

  reserve({ id, size }: CacheKey, _index: number, checksums: string, own: boolean, serial: number): CachedBlock {
    const record = this.#table.add(id, CHECKSUMS_AT + checksums.length);
    this.#slabs.set(record, SIZE, size);
    this.#slabs.set(record, SERIAL, serial);
    this.#slabs.set(record, OWN, Number(own));
    this.#slabs.setText(record, CHECKSUMS_AT, checksums);
    return new SmallBlock(new SmallFile(this.#table, record, id), checksums);
  }

  use({ file: { record } }: SmallBlock, own: boolean, now: number): void {
    this.#listWith(record)?.remove(record);
    this.#slabs.set(record, OWN, Number(own));
    this.#slabs.set(record, USED_AT, now);
    this.#list(own).add(record);
  }

  remove({ file: { record } }: SmallBlock): void {
    this.#listWith(record)?.remove(record);
    if (this.#table.remove(record)) this.#listWith(record)?.adopt(record);
  }

  sortByUse(): void {
    for (const list of [this.#own, this.#copies]) list.sortBy((record) => this.#slabs.get(record, USED_AT));
  }

  *oldestFirst(own: boolean): Generator<CachedBlock, undefined> {
    for (const record of this.#list(own).oldestFirst()) {
      yield* new SmallFile(this.#table, record, this.#table.idOf(record)).blocks();
    }
  }

  #list(own: boolean): LruList<number> {
    return own ? this.#own : this.#copies;
  }

  /** None until its block is written. */
  #listWith(record: number): LruList<number> | undefined {
    return this.#slabs.get(record, USED_AT) > 0 ? this.#list(this.#slabs.get(record, OWN) === 1) : undefined;
  }
}
