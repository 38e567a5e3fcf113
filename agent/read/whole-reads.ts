import { MiB } from '../units.ts';
import { faded } from './stream.ts';

/** A few settings files that are read whole say nothing of the model beside them. */
const READS_TO_START = 3;
/** A right guess earns back more than it spent, which pays for more readers at once, and for a few wrong guesses. */
const EARNED_SHARE = 1.25;
/** After this long without a whole read, the next one is probably another program's. */
const PAUSE_MS = 2000;

interface Limits {
  /** In a larger one, the round trips saved are little of the time. */
  readonly size: number;
  readonly allowance: number;
}

/** In bytes. */
export const WHOLE_FILES: Limits = { size: 64 * MiB, allowance: 128 * MiB };
/** In entries. */
export const WHOLE_DIRECTORIES: Limits = { size: 256, allowance: 1024 };

/** Recognizes readers that take one file or directory after another whole, so the next need not prove that first. */
export class WholeReads {
  readonly #limits: Limits;
  #reads = 0;
  #allowance = 0;
  /** What was read whole, `faded` as of `#latestAt`. */
  #recent = 0;
  #latestAt = Number.NEGATIVE_INFINITY;

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  /** One of this size has been read. */
  note(size: number, now: number): void {
    if (size > this.#limits.size) return;
    if (now - this.#latestAt > PAUSE_MS) {
      this.#reads = 0;
      this.#allowance = 0;
    }
    this.#recent = faded(this.#recent, now - this.#latestAt) + size;
    this.#latestAt = now;
    this.#reads++;
    this.#allowance = Math.min(this.#limits.allowance, this.#allowance + size * EARNED_SHARE);
  }

  /** Whether to fetch all of one that a reader has just begun. If so, it is paid for. */
  affords(size: number, now: number): boolean {
    if (!this.#isUnderWay(now) || size > Math.min(this.#limits.size, this.#allowance)) return false;
    this.pay(size);
    return true;
  }

  pay(size: number): void {
    this.#allowance = Math.max(0, this.#allowance - size);
  }

  /** How much may be fetched before readers begin it. They `pay` then. */
  mostAhead(now: number): number {
    return this.#isUnderWay(now) ? Math.min(this.#allowance, this.#recent) : 0;
  }

  #isUnderWay(now: number): boolean {
    return this.#reads >= READS_TO_START && now - this.#latestAt <= PAUSE_MS;
  }
}
