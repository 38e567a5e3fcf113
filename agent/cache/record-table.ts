import { type Field, Slabs } from './slabs.ts';

/** Of every id that `versionId` makes. A record keeps the text, since two spellings may decode to the same bits. */
export const ID_LENGTH = 22;
/** A record starts with its id, and the next record in its bucket. */
const NEXT: Field = { at: ID_LENGTH, bytes: 4 };
export const TABLE_BYTES: number = NEXT.at + NEXT.bytes;
export const NO_RECORD = 0;
/** Spares a small table the resizing, for 1 KiB. */
const MIN_BUCKETS = 256;
/** Ids are random already, so only the first eight characters are hashed, as two words. They hold 48 bits. */
const FIRST_WORD: Field = { at: 0, bytes: 4 };
const SECOND_WORD: Field = { at: 4, bytes: 4 };
/** 2^32 over the golden ratio. Multiplying by it mixes all bits into the high ones. */
const MIXER = 0x9e3779b1;

function wordIn(id: string, { at }: Field): number {
  return (
    id.charCodeAt(at) | (id.charCodeAt(at + 1) << 8) | (id.charCodeAt(at + 2) << 16) | (id.charCodeAt(at + 3) << 24)
  );
}

/** Records by id: a hash table that takes 6 to 12 bytes for each, where a Map and its key take over 80. */
export class RecordTable {
  readonly slabs: Slabs = new Slabs();
  #buckets = new Uint32Array(MIN_BUCKETS);
  count = 0;
  /** A record keeps its number for as long as this stays the same. */
  removals = 0;

  find(id: string): number {
    if (id.length !== ID_LENGTH) return NO_RECORD;
    let record = this.#buckets[this.#bucketFor(wordIn(id, FIRST_WORD), wordIn(id, SECOND_WORD))] as number;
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
    this.#link(record);
    if (++this.count > this.#buckets.length * 2) this.#resize(this.#buckets.length * 2);
    return record;
  }

  /** Returns whether another record has taken over its number. */
  remove(record: number): boolean {
    this.#redirect(this.#bucketOf(record), record, this.slabs.get(record, NEXT));
    const moved = this.slabs.free(record);
    if (moved !== record) this.#redirect(this.#bucketOf(record), moved, record);
    this.removals++;
    const half = this.#buckets.length / 2;
    if (--this.count < half && half >= MIN_BUCKETS) this.#resize(half);
    return moved !== record;
  }

  #link(record: number): void {
    const bucket = this.#bucketOf(record);
    this.slabs.set(record, NEXT, this.#buckets[bucket] as number);
    this.#buckets[bucket] = record;
  }

  /** Makes what leads to `from`, in `bucket`, lead to `to`. */
  #redirect(bucket: number, from: number, to: number): void {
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
        this.#link(record);
        record = next;
      }
    }
  }

  #bucketOf(record: number): number {
    return this.#bucketFor(this.slabs.get(record, FIRST_WORD), this.slabs.get(record, SECOND_WORD));
  }

  #bucketFor(firstWord: number, secondWord: number): number {
    const hash = Math.imul(Math.imul(firstWord, MIXER) ^ secondWord, MIXER);
    return hash >>> (Math.clz32(this.#buckets.length) + 1);
  }
}
