import { MiB } from '../units.ts';
import type { ReadParts } from './read-parts.ts';

/** Fetching through a gap this long takes less time than a round trip, on a link of a few Gbit/s. */
export const MAX_SKIP: number = 8 * MiB;
/** In a small file a skip is at most this share of it, so that random reads seldom make one. */
const SKIP_SHARE = 1 / 16;
/** About what a bucket takes to answer. */
const ROUND_TRIP_SECONDS = 0.03;
const PROOF_SKIPS = 4;

/** The longest gap that is worth fetching through just now, with `bytesLeft` of the file to go. */
export function affordableSkip({ buffers, cache, traffic }: ReadParts, bytesLeft: number): number {
  const wouldEvict = cache.isEnabled && !cache.hasFreeRoom(Math.min(bytesLeft, buffers.budget('ahead')));
  const inRoundTrip = traffic.rate * ROUND_TRIP_SECONDS || MAX_SKIP;
  // A gap within a block costs nothing, however full the cache or slow the link.
  return Math.max(buffers.blockSize, wouldEvict ? 0 : inRoundTrip);
}

/** Recognizes a thread that skims a file: it goes forward from header to header, as to index an archive. */
export class Skips {
  readonly #fileSize: number;
  readonly #affordable: (bytesLeft: number) => number;
  #threadId = 0;
  #inARow = 0;

  constructor(fileSize: number, affordable: (bytesLeft: number) => number) {
    this.#fileSize = fileSize;
    this.#affordable = affordable;
  }

  /** Notes a read that lies `gap` past the latest stream, or 0 if it goes straight on. Returns whether it skims. */
  follow(offset: number, gap: number, threadId: number): boolean {
    // Several threads that read in such steps fill each other's gaps.
    const isSameThread = threadId !== 0 && threadId === this.#threadId;
    this.#threadId = threadId;
    if (isSameThread && gap === 0) return false;
    this.#inARow = isSameThread && this.#isSkip(offset, gap) ? this.#inARow + 1 : 0;
    return this.#inARow >= PROOF_SKIPS;
  }

  #isSkip(offset: number, gap: number): boolean {
    const size = this.#fileSize;
    return gap > 0 && gap <= Math.min(MAX_SKIP, size * SKIP_SHARE) && gap <= this.#affordable(size - offset);
  }
}
