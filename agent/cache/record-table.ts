import { type Field, Slabs } from './slabs.ts';

/** Of every id that `versionId` makes. A record keeps the text, since two spellings may decode to the same bits. */
export const ID_LENGTH = 22;
/** A record starts with its id, and the next record in its bucket. */
const NEXT: Field = { at: ID_LENGTH, bytes: 4 };
export const TABLE_BYTES: number = NEXT.at + NEXT.bytes;
export const NO_RECORD = 0;
/** Spares a small table the resizing, for 1 KiB. */
const MIN_BUCKETS = 256;
/** Ids are random already, and this many characters hold 48 bits. */
const HASHED_LENGTH = 8;
const FNV_PRIME = 0x01000193;

/** Records by id: a hash table that takes 6 to 12 bytes for each, where a Map and its key take over 80. */
export class RecordTable {
  readonly slabs: Slabs = new Slabs();
  #buckets = new Uint32Array(MIN_BUCKETS);
  count = 0;
  /** A record keeps its number for as long as this stays the same. */
  removals = 0;

  find(id: string): number {
    if (id.length !== ID_LENGTH) return NO_RECORD;
    let record = this.#buckets[this.#bucketOf(id)] as number;
    while (record !== NO_RECORD && !this.slabs.hasText(record, 0, id)) record = this.slabs.get(record, NEXT);
    return record;
  }

  idOf(record: number): string {
    return this.slabs.getText(record, 0, ID_LENGTH);
  }

  /** Only for a new id. The bytes from `TABLE_BYTES` to `width` are the caller's. */
  add(id: string, width: number): number {
    const record = this.slabs.allocate(width);
    this.slabs.setText(record, 0, id);
    this.#link(record, id);
    if (++this.count > this.#buckets.length * 2) this.#resize(this.#buckets.length * 2);
    return record;
  }

  /** Returns whether another record has taken over its number. */
  remove(record: number): boolean {
    this.#redirect(this.idOf(record), record, this.slabs.get(record, NEXT));
    const moved = this.slabs.free(record);
    if (moved !== record) this.#redirect(this.idOf(record), moved, record);
    this.removals++;
    const half = this.#buckets.length / 2;
    if (--this.count < half && half >= MIN_BUCKETS) this.#resize(half);
    return moved !== record;
  }

  #link(record: number, id: string): void {
    const bucket = this.#bucketOf(id);
    this.slabs.set(record, NEXT, this.#buckets[bucket] as number);
    this.#buckets[bucket] = record;
  }

  /** Makes what leads to `from`, in the bucket of `id`, lead to `to`. */
  #redirect(id: string, from: number, to: number): void {
    const bucket = this.#bucketOf(id);
    let before = this.#buckets[bucket] as number;
    if (before === from) {
      this.#buckets[bucket] = to;
      return;
    }
    while (this.slabs.get(before, NEXT) !== from) before = this.slabs.get(before, NEXT);
    this.slabs.set(before, NEXT, to);
  }

  #resize(length: number): void {
    const previous = this.#buckets;
    this.#buckets = new Uint32Array(length);
    for (let record of previous) {
      while (record !== NO_RECORD) {
        const next = this.slabs.get(record, NEXT);
        this.#link(record, this.slabs.getText(record, 0, HASHED_LENGTH));
        record = next;
      }
    }
  }

  #bucketOf(id: string): number {
    let hash = 0;
    for (let i = 0; i < HASHED_LENGTH; i++) hash = Math.imul(hash ^ id.charCodeAt(i), FNV_PRIME);
    return (hash ^ (hash >>> 15)) & (this.#buckets.length - 1);
  }
}
