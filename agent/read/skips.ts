import { MiB } from '../units.ts';

/** Fetching through a gap this long takes less time than a round trip, on a link of a few Gbit/s. */
export const MAX_SKIP: number = 8 * MiB;
/** In a small file a skip is at most this share of it, so that random reads seldom make one. */
const SKIP_SHARE = 1 / 16;
/** About what a bucket takes to answer. */
const ROUND_TRIP_SECONDS = 0.03;
const PROOF_SKIPS = 4;

/** Recognizes a thread that skims a file: it goes forward from header to header, as to index an archive. */
export class Skips {
  readonly #maxSkip: number;
  #threadId = 0;
  #inARow = 0;

  /** `trafficLimit` is in bytes a second, or 0. */
  constructor(fileSize: number, trafficLimit: number) {
    // A gap within a block costs nothing, however slow the link.
    const affordable = trafficLimit > 0 ? Math.max(MiB, trafficLimit * ROUND_TRIP_SECONDS) : MAX_SKIP;
    this.#maxSkip = Math.min(MAX_SKIP, affordable, fileSize * SKIP_SHARE);
  }

  /** Notes a read that lies `gap` past the latest stream, or 0 if it goes straight on. Returns whether it skims. */
  follow(gap: number, threadId: number): boolean {
    // Several threads that read in such steps fill each other's gaps.
    const isSameThread = threadId !== 0 && threadId === this.#threadId;
    this.#threadId = threadId;
    if (isSameThread && gap === 0) return false;
    this.#inARow = isSameThread && gap > 0 && gap <= this.#maxSkip ? this.#inARow + 1 : 0;
    return this.#inARow >= PROOF_SKIPS;
  }
}
