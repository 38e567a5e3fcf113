import { MiB } from '../../units.ts';

/** The bytes that a connection could have carried while waiting for the first, so that sizes can share one pace. */
const LATENCY_AS_BYTES = 2 * MiB;
/** Enough for a steady median that still follows a change of load within a moment. */
const SAMPLES = 32;
const MIN_SAMPLES = 3;
/** How many times slower than the median counts as far slower. */
const SLOWNESS = 4;
/** The share of fetched bytes that hedges may add, well under the 5% that a cold cluster is allowed. */
const BUDGET_SHARE = 0.02;
/** One block, so that an early straggler can be raced too. */
const FIRST_BUDGET = MiB;
const MAX_BUDGET = 16 * MiB;

export interface Attempt {
  readonly startedAt: number;
  readonly length: number;
}

/** Decides when a request is a straggler, and whether a second one can be afforded. */
export class HedgePolicy {
  /** Milliseconds a byte of the latest requests. */
  readonly #paces: number[] = [];
  #running = 0;
  #latestFinishedStart = Number.NEGATIVE_INFINITY;
  #budget = FIRST_BUDGET;

  begin(length: number, now: number): Attempt {
    this.#running++;
    return { startedAt: now, length };
  }

  end({ startedAt, length }: Attempt, completed: boolean, now: number): void {
    this.#running--;
    if (!completed) return;
    if (this.#paces.push((now - startedAt) / (length + LATENCY_AS_BYTES)) > SAMPLES) this.#paces.shift();
    this.#latestFinishedStart = Math.max(this.#latestFinishedStart, startedAt);
    this.#budget = Math.min(this.#budget + length * BUDGET_SHARE, MAX_BUDGET);
  }

  /** Takes `cost` from the budget if the attempt, which has brought `received` bytes, should be raced. */
  grant(attempt: Attempt, received: number, cost: number, now: number): boolean {
    if (cost > this.#budget || this.#paces.length < MIN_SAMPLES) return false;
    // When everything is slow at once, nothing overtakes, and another request would only add to the load.
    if (this.#running > 1 && this.#latestFinishedStart < attempt.startedAt) return false;
    const median = this.#paces.toSorted((a, b) => a - b)[this.#paces.length >> 1] ?? 0;
    if (now - attempt.startedAt < SLOWNESS * median * (received + cost + LATENCY_AS_BYTES)) return false;
    this.#budget -= cost;
    return true;
  }
}
