import { KiB } from '../../units.ts';
import { extendChecksum } from '../../workers/checksums.ts';
import type { LandingWriter } from '../../workers/landing-writer.ts';
import type { Sink } from './frames.ts';

/** Takes bytes that nobody wants. */
const discard: Buffer = Buffer.alloc(64 * KiB);

interface UncheckedFrame {
  readonly length: number;
  readonly checksum: number;
  filled: number;
  /** Holds it until it is checked, if the landing may not. */
  aside?: Buffer;
}

/** Lands the frames of one request, and checks those that their sender has not checked. */
export class RangeSink implements Sink {
  #writer: LandingWriter | undefined;
  #frame: UncheckedFrame | undefined;
  readonly end: (reply: string | undefined) => void;
  readonly fail: (error: Error) => void;
  takesUnchecked: boolean;
  remaining: number;
  fromBucket = false;
  /** Whether an unchecked frame was wrong. It and all that follows are then thrown away. */
  isSpoiled = false;

  /** Without a writer, the data is thrown away. */
  constructor(
    length: number,
    writer: LandingWriter | undefined,
    takesUnchecked: boolean,
    { end, fail }: Pick<RangeSink, 'end' | 'fail'>,
  ) {
    this.remaining = length;
    this.#writer = writer;
    this.takesUnchecked = takesUnchecked;
    this.end = end;
    this.fail = fail;
  }

  expectUnchecked(length: number, checksum: number): void {
    if (this.#writer?.isAtTargetOf(length)) this.#frame = { length, checksum, filled: 0 };
    else this.#spoil();
    if (!this.takesUnchecked) this.refuseUnchecked();
  }

  /** From now on, only bytes that are known to be right reach the landing. */
  refuseUnchecked(): void {
    this.takesUnchecked = false;
    if (!this.#frame || this.#frame.aside) return;
    this.#frame.aside = Buffer.allocUnsafe(this.#frame.length);
    this.#writer?.takeBackTarget().copy(this.#frame.aside);
  }

  space(): Buffer {
    return this.#frame?.aside?.subarray(this.#frame.filled) ?? this.#writer?.space() ?? discard;
  }

  advance(count: number): void {
    const frame = this.#frame;
    this.remaining -= count;
    if (!frame?.aside && this.#writer?.advance(count, frame?.checksum) === false) this.#spoil();
    if (!frame) return;
    frame.filled += count;
    if (frame.filled < frame.length) return;
    this.#frame = undefined;
    if (!frame.aside) return;
    if (extendChecksum(0, frame.aside, { at: 0, length: frame.length }) === frame.checksum)
      this.#writer?.write(frame.aside);
    else this.#spoil();
  }

  #spoil(): void {
    this.isSpoiled = true;
    this.#writer = undefined;
  }
}
