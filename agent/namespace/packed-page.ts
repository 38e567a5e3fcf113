import { bareEntry, type Entry, fileEntry, type Stamp } from './entry.ts';
import { markOf } from './names.ts';

const KINDS: readonly Entry['kind'][] = ['file', 'directory', 'missing', 'unsure'];

/** A record's fields, by offset. The ETag and then the name follow. */
const Field = { SIZE: 0, MODIFIED_MS: 8, KIND: 16, ETAG_BYTES: 17, TEXT: 21 } as const;

/** This object and its views, on V8's heap. */
const OVERHEAD_BYTES = 500;

/**
 * One page of a listing in a single buffer: about 70 bytes an entry, a quarter of what objects take, and nothing for
 * the garbage collector to walk. Each entry's mark comes first, then where each record starts, then the records.
 */
export class PackedPage {
  /** The position in the listing of its first entry. */
  readonly start: number;
  readonly count: number;
  readonly #prefix: string;
  readonly #stamp: Stamp;
  readonly #bytes: Buffer;
  readonly #words: Uint32Array;

  constructor(prefix: string, start: number, entries: readonly Entry[], stamp: Stamp) {
    this.start = start;
    this.count = entries.length;
    this.#prefix = prefix;
    this.#stamp = stamp;
    const wordCount = 2 * this.count + 1;
    const prefixBytes = Buffer.byteLength(prefix);
    const sizeOf = ({ key, etag }: Entry): number =>
      Field.TEXT + Buffer.byteLength(etag) + Buffer.byteLength(key) - prefixBytes;
    const bytes = Buffer.allocUnsafeSlow(entries.reduce((sum, entry) => sum + sizeOf(entry), 4 * wordCount));
    this.#bytes = bytes;
    this.#words = new Uint32Array(bytes.buffer, 0, wordCount);
    let at = 4 * wordCount;
    for (const [index, entry] of entries.entries()) {
      this.#words[index] = markOf(entry.key);
      this.#words[this.count + index] = at;
      bytes.writeDoubleLE(entry.size, at + Field.SIZE);
      bytes.writeDoubleLE(entry.modifiedMs, at + Field.MODIFIED_MS);
      bytes.writeUInt8(KINDS.indexOf(entry.kind), at + Field.KIND);
      const etagBytes = bytes.write(entry.etag, at + Field.TEXT);
      bytes.writeUInt32LE(etagBytes, at + Field.ETAG_BYTES);
      at += Field.TEXT + etagBytes;
      at += bytes.write(entry.key.slice(prefix.length), at);
    }
    this.#words[2 * this.count] = at;
  }

  get end(): number {
    return this.start + this.count;
  }

  get askedAt(): number {
    return this.#stamp.askedAt;
  }

  get memory(): number {
    return OVERHEAD_BYTES + this.#bytes.length;
  }

  at(position: number): Entry {
    const bytes = this.#bytes;
    const word = this.count + position - this.start;
    const at = this.#words[word] ?? 0;
    const nameAt = at + Field.TEXT + bytes.readUInt32LE(at + Field.ETAG_BYTES);
    const key = this.#prefix + bytes.toString('utf8', nameAt, this.#words[word + 1]);
    const kind = KINDS[bytes.readUInt8(at + Field.KIND)] ?? 'unsure';
    // A listing leaves a dangling link out, but must not say for its whole life that there is no such name.
    if (kind !== 'file')
      return bareEntry(kind, key, kind === 'missing' ? { ...this.#stamp, expiresAt: 0 } : this.#stamp);
    const etag = bytes.toString('utf8', at + Field.TEXT, nameAt);
    const size = bytes.readDoubleLE(at + Field.SIZE);
    return fileEntry({ key, etag, size, modifiedMs: bytes.readDoubleLE(at + Field.MODIFIED_MS) }, this.#stamp);
  }

  /** The entry, with its position. */
  find(key: string): [Entry, number] | undefined {
    const mark = markOf(key);
    const words = this.#words;
    for (let index = words.indexOf(mark); index >= 0 && index < this.count; index = words.indexOf(mark, index + 1)) {
      const entry = this.at(this.start + index);
      if (entry.key === key) return [entry, this.start + index];
    }
    return undefined;
  }
}
