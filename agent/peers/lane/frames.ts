import { KiB, STRIPE_SIZE } from '../../units.ts';

/*
 * A request is a 32-bit length and that much JSON. A reply is a run of frames, which may alternate with those of
 * other requests. Each has a header of three 32-bit numbers: its kind, the request's id and its payload's length.
 * An `unchecked` frame is a block that its sender has not checked, and a fourth number is the CRC-32 that it must have.
 * A request ends with its last byte of data, or with a `reply` frame.
 */
export const Frame = { data: 1, dataFromBucket: 2, reply: 3, alive: 4, unchecked: 5 } as const;
export type Frame = (typeof Frame)[keyof typeof Frame];

/** Padded with zeros. Zen 3 copies slowly when a payload lands 1 to 31 bytes past its place in a page. */
const HEADER_SIZE = 64;
const LENGTH_SIZE = 4;
/** Holds a key of 1 KiB even if every byte is escaped. */
const MAX_REQUEST_SIZE = 16 * KiB;
const MAX_REPLY_SIZE = KiB;

export function frameHeader(kind: Frame, id: number, length: number, checksum = 0): Buffer {
  const header = Buffer.alloc(HEADER_SIZE);
  header.writeUInt32BE(kind, 0);
  header.writeUInt32BE(id, 4);
  header.writeUInt32BE(length, 8);
  header.writeUInt32BE(checksum, 12);
  return header;
}

export function encodeRequest(json: string): Buffer {
  const bytes = Buffer.from(' '.repeat(LENGTH_SIZE) + json);
  bytes.writeUInt32BE(bytes.length - LENGTH_SIZE);
  return bytes;
}

export class RequestReader {
  #rest: Buffer = Buffer.alloc(0);

  /** The requests that `chunk` completes. Throws on one that is too long. */
  push(chunk: Buffer): string[] {
    let bytes = this.#rest.length > 0 ? Buffer.concat([this.#rest, chunk]) : chunk;
    const requests: string[] = [];
    while (bytes.length >= LENGTH_SIZE) {
      const length = bytes.readUInt32BE(0);
      if (length === 0 || length > MAX_REQUEST_SIZE) throw new Error('a request has a bad length');
      if (bytes.length < LENGTH_SIZE + length) break;
      requests.push(bytes.toString('utf8', LENGTH_SIZE, LENGTH_SIZE + length));
      bytes = bytes.subarray(LENGTH_SIZE + length);
    }
    // A copy, as the chunk's memory is used again.
    this.#rest = Buffer.from(bytes);
    return requests;
  }
}

/** Something that a socket reads straight into. */
export interface Receiver {
  /** Where the next bytes belong. Never empty. */
  space(): Buffer;
  advance(count: number): void;
  /** Whether wrong bytes in `space()` do no harm, as long as they are not advanced over. */
  readonly takesUnchecked?: boolean;
}

/** Collects one message of a handshake. */
export function fixedLength(length: number, onFull: (bytes: Buffer) => void): Receiver {
  const bytes = Buffer.alloc(length);
  let filled = 0;
  return {
    space: (): Buffer => bytes.subarray(filled),
    advance(count: number): void {
      filled += count;
      if (filled === length) onFull(bytes);
    },
  };
}

/** An open request, as the reply reader sees it. */
export interface Sink extends Receiver {
  readonly remaining: number;
  fromBucket: boolean;
  expectUnchecked(length: number, checksum: number): void;
  end(reply: string | undefined): void;
}

/** Steers each frame's payload into its request's memory, with no copy between. `advance` throws on a bad frame. */
export class ReplyReader implements Receiver {
  readonly #sinks: ReadonlyMap<number, Sink>;
  readonly #header = Buffer.alloc(HEADER_SIZE);
  readonly #reply = Buffer.alloc(MAX_REPLY_SIZE);
  #sink: Sink | undefined;
  #isReply = false;
  #length = HEADER_SIZE;
  #filled = 0;

  constructor(sinks: ReadonlyMap<number, Sink>) {
    this.#sinks = sinks;
  }

  /** Whether the peer has bytes in hand that have not arrived, so that only the link can be holding them up. */
  get inPayload(): boolean {
    return this.#sink !== undefined;
  }

  get takesUnchecked(): boolean {
    return this.#sink?.takesUnchecked === true;
  }

  space(): Buffer {
    if (!this.#sink) return this.#filled === 0 ? this.#header : this.#header.subarray(this.#filled);
    if (this.#isReply) return this.#reply.subarray(this.#filled, this.#length);
    const space = this.#sink.space();
    const left = this.#length - this.#filled;
    return space.length > left ? space.subarray(0, left) : space;
  }

  advance(count: number): void {
    const sink = this.#sink;
    if (!this.#isReply) sink?.advance(count);
    this.#filled += count;
    if (this.#filled < this.#length) return;
    this.#filled = 0;
    if (!sink) {
      this.#startFrame();
      return;
    }
    if (this.#isReply) sink.end(this.#reply.toString('utf8', 0, this.#length));
    else if (sink.remaining === 0) sink.end(undefined);
    this.#sink = undefined;
    this.#length = HEADER_SIZE;
  }

  #startFrame(): void {
    const kind = this.#header.readUInt32BE(0);
    const sink = this.#sinks.get(this.#header.readUInt32BE(4));
    const length = this.#header.readUInt32BE(8);
    if (kind === Frame.alive && length === 0) return;
    this.#isReply = kind === Frame.reply;
    const isData = kind === Frame.data || kind === Frame.dataFromBucket || kind === Frame.unchecked;
    const limit = this.#isReply ? MAX_REPLY_SIZE : isData ? Math.min(sink?.remaining ?? 0, STRIPE_SIZE) : 0;
    if (!sink || length === 0 || length > limit) throw new Error('the peer sent a bad frame');
    if (isData) sink.fromBucket = kind === Frame.dataFromBucket;
    if (kind === Frame.unchecked) sink.expectUnchecked(length, this.#header.readUInt32BE(12));
    this.#sink = sink;
    this.#length = length;
  }
}
