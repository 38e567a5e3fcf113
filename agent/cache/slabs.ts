import { KiB } from '../units.ts';

/** Large beside a Buffer's own 200 bytes, and small enough for each width of record to have one half empty. */
const CHUNK_BYTES = 32 * KiB;
/** A record's number is its chunk's number, then this many bits for its place there. */
const PLACE_BITS = 9;
const MAX_PLACES: number = 1 << PLACE_BITS;

/** A field of a record: an unsigned integer. */
export interface Field {
  readonly at: number;
  readonly bytes: 1 | 4 | 6;
}

interface Chunk {
  readonly number: number;
  readonly bytes: Buffer;
  /** Its methods compile to single loads and stores, unlike the Buffer's. */
  readonly view: DataView;
  readonly width: number;
  used: number;
}

/** Numbered records outside the heap. Those of one width lie together without gaps, so memory follows their count. */
export class Slabs {
  /** By number. There is no chunk 0, so that 0 can stand for no record. */
  readonly #chunks: (Chunk | undefined)[] = [undefined];
  readonly #freeNumbers: number[] = [];
  /** Only the last chunk of each width has room. */
  readonly #byWidth = new Map<number, Chunk[]>();

  /** Returns a record of zeros. */
  allocate(width: number): number {
    const chunks = this.#byWidth.get(width) ?? [];
    const places = Math.min(MAX_PLACES, Math.ceil(CHUNK_BYTES / width));
    let chunk = chunks.at(-1);
    if (!chunk || chunk.used === places) {
      const number = this.#freeNumbers.pop() ?? this.#chunks.length;
      const memory = new ArrayBuffer(places * width);
      chunk = { number, bytes: Buffer.from(memory), view: new DataView(memory), width, used: 0 };
      this.#chunks[number] = chunk;
      chunks.push(chunk);
      this.#byWidth.set(width, chunks);
    }
    return (chunk.number << PLACE_BITS) | chunk.used++;
  }

  /** Moves the last record of the same width into the gap, and returns the number that it had. */
  free(record: number): number {
    const { bytes, width } = this.#chunkOf(record);
    const chunks = this.#byWidth.get(width) as Chunk[];
    const last = chunks.at(-1) as Chunk;
    const from = --last.used * width;
    last.bytes.copy(bytes, this.#startOf(record), from, from + width);
    last.bytes.fill(0, from, from + width);
    if (last.used === 0) {
      chunks.pop();
      this.#chunks[last.number] = undefined;
      this.#freeNumbers.push(last.number);
    }
    return (last.number << PLACE_BITS) | last.used;
  }

  get(record: number, { at, bytes }: Field): number {
    const { view } = this.#chunkOf(record);
    const start = this.#startOf(record) + at;
    if (bytes === 1) return view.getUint8(start);
    const low = view.getUint32(start, true);
    return bytes === 4 ? low : low + view.getUint16(start + 4, true) * 2 ** 32;
  }

  set(record: number, { at, bytes }: Field, value: number): void {
    const { view } = this.#chunkOf(record);
    const start = this.#startOf(record) + at;
    if (bytes === 1) view.setUint8(start, value);
    else view.setUint32(start, value, true);
    if (bytes === 6) view.setUint16(start + 4, value / 2 ** 32, true);
  }

  getDouble(record: number, at: number): number {
    return this.#chunkOf(record).view.getFloat64(this.#startOf(record) + at, true);
  }

  setDouble(record: number, at: number, value: number): void {
    this.#chunkOf(record).view.setFloat64(this.#startOf(record) + at, value, true);
  }

  /** In Latin-1, and by default up to the record's end. */
  getText(record: number, at: number, end: number = this.#chunkOf(record).width): string {
    const start = this.#startOf(record);
    return this.#chunkOf(record).bytes.toString('latin1', start + at, start + end);
  }

  setText(record: number, at: number, text: string): void {
    const { bytes } = this.#chunkOf(record);
    const start = this.#startOf(record) + at;
    // The texts are too short to repay a call of native code.
    for (let i = 0; i < text.length; i++) bytes[start + i] = text.charCodeAt(i);
  }

  /** Makes no string, unlike `getText`. */
  hasText(record: number, at: number, text: string): boolean {
    const { bytes } = this.#chunkOf(record);
    const start = this.#startOf(record) + at;
    for (let i = 0; i < text.length; i++) if (bytes[start + i] !== text.charCodeAt(i)) return false;
    return true;
  }

  #chunkOf(record: number): Chunk {
    return this.#chunks[record >>> PLACE_BITS] as Chunk;
  }

  #startOf(record: number): number {
    return (record & (MAX_PLACES - 1)) * this.#chunkOf(record).width;
  }
}
