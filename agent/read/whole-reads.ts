import { MiB } from '../units.ts';

/** A few settings files that are read whole say nothing of the model beside them. */
const FILES_TO_START = 3;
/** In a larger file, a round trip saved is little of the time. */
const MAX_FILE_BYTES = 24 * MiB;
/** A right guess earns back more than it spent, which pays for more readers at once, and for a few wrong guesses. */
const EARNED_A_BYTE = 1.25;
const MAX_ALLOWANCE = 128 * MiB;
/** After this long without a whole read, the next file is probably another program's. */
const PAUSE_MS = 2000;

/** Recognizes readers that take file after file whole, in pieces too small to show that before the second block. */
export class WholeReads {
  #files = 0;
  #allowance = 0;
  #latestAt = Number.NEGATIVE_INFINITY;

  /** A stream has gone from the start of a file to its end. */
  note(fileSize: number, now: number): void {
    if (fileSize > MAX_FILE_BYTES) return;
    if (now - this.#latestAt > PAUSE_MS) {
      this.#files = 0;
      this.#allowance = 0;
    }
    this.#latestAt = now;
    this.#files++;
    this.#allowance = Math.min(MAX_ALLOWANCE, this.#allowance + fileSize * EARNED_A_BYTE);
  }

  /** Whether to fetch all of a file whose start is being read. If so, it is paid for. */
  affords(fileSize: number, now: number): boolean {
    const isUnderWay = this.#files >= FILES_TO_START && now - this.#latestAt <= PAUSE_MS;
    if (!isUnderWay || fileSize > Math.min(MAX_FILE_BYTES, this.#allowance)) return false;
    this.#allowance -= fileSize;
    return true;
  }
}
