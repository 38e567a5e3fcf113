import { MiB } from '../units.ts';
import type { Stream } from './stream.ts';

/** A jump this far past a stream's read-ahead may be to the next chunk of a file that threads read in turns. */
const NEAR_BYTES = 16 * MiB;
const PROOF_STRAYS = 2;
/** Halved at each near jump, so sampling outlasts one of them, but not two. */
const MAX_STRAYS = 2 * PROOF_STRAYS;
/** The weight of the latest run in the usual length. */
const LATEST_SHARE = 1 / 4;

/** Recognizes threads that take runs from random places in a file, and so leave what was read ahead of each unused. */
export class Sampling {
  #strays = 0;
  #usualBytes = 0;

  /** Notes a jump from one of `streams`, the latest last. If it is to a sample, returns how long those tend to be. */
  follow(streams: readonly Stream[], offset: number, threadId: number): number | undefined {
    const left = threadId === 0 ? undefined : streams.findLast((stream) => stream.threadId === threadId);
    if (streams.some((stream) => stream.threadId !== 0 && isNear(stream, offset))) this.#strays >>= 1;
    else if (left && left.bytes > left.proofBytes) this.#strays = Math.min(MAX_STRAYS, this.#strays + 1);
    if (left) {
      left.threadId = 0;
      this.#usualBytes += (left.bytes - this.#usualBytes) * (this.#strays < PROOF_STRAYS ? 1 : LATEST_SHARE);
    }
    return this.#strays >= PROOF_STRAYS ? this.#usualBytes : undefined;
  }
}

function isNear({ start, end, ahead }: Stream, offset: number): boolean {
  return offset >= start && offset <= Math.max(end, ahead) + NEAR_BYTES;
}
