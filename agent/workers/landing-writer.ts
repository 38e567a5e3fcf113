import { CHECKSUM_SIZE, extendChecksum, joinChecksums, writeChecksums } from './checksums.ts';
import type { Landing, Target } from './transfer.ts';

/** Fills a landing on a worker, and checksums each page while its bytes are still in the CPU's cache. */
export class LandingWriter {
  readonly #memory: Buffer;
  readonly #landing: Landing;
  readonly #onTargetFull: (received: number) => void;
  #index = 0;
  #filled: number;
  /** How much of the target is checksummed, and the CRC of that much if its pages keep none. */
  #summed = 0;
  #sum = 0;
  /** For `Transfer.progress`. */
  received: number;

  constructor(memory: Buffer, landing: Landing, onTargetFull: (received: number) => void) {
    this.#memory = memory;
    this.#landing = landing;
    this.#onTargetFull = onTargetFull;
    this.received = landing.received;
    this.#filled = landing.received;
    for (const target of landing.targets) {
      if (this.#filled < target.length) break;
      this.#filled -= target.length;
      this.#index++;
    }
  }

  get done(): boolean {
    return this.#index === this.#landing.targets.length;
  }

  /** Where the next bytes belong, for a socket to read straight into. Empty once done. */
  space(): Buffer {
    const target = this.#landing.targets[this.#index];
    return target ? this.#memory.subarray(target.at + this.#filled, target.at + target.length) : Buffer.alloc(0);
  }

  /** Whether the next `length` bytes are exactly one target. */
  isAtTargetOf(length: number): boolean {
    return this.#filled === 0 && this.#landing.targets[this.#index]?.length === length;
  }

  /**
   * Records that `count` bytes were put at the start of `space()`. `false` if they fill a target that lacks the given
   * `checksum`. It is then not reported, and the writer is of no further use.
   */
  advance(count: number, checksum?: number): boolean {
    const target = this.#landing.targets[this.#index];
    this.received += count;
    this.#filled += count;
    if (target) this.#sumNewPages(target, checksum !== undefined);
    if (!target || this.#filled < target.length) return true;
    if (checksum !== undefined && this.#sumOf(target) !== checksum) return false;
    this.#index++;
    this.#startTarget();
    this.#onTargetFull(this.received);
    return true;
  }

  /** Goes back to the start of the current target, and gives a view of what had come of it. */
  takeBackTarget(): Buffer {
    const at = this.#landing.targets[this.#index]?.at ?? 0;
    const bytes = this.#memory.subarray(at, at + this.#filled);
    this.received -= this.#filled;
    this.#startTarget();
    return bytes;
  }

  /** Copies as much of `bytes` as the landing has room for, and returns that count. */
  write(bytes: Buffer): number {
    let copied = 0;
    while (copied < bytes.length && !this.done) {
      const count = bytes.copy(this.space(), 0, copied);
      copied += count;
      this.advance(count);
    }
    return copied;
  }

  #startTarget(): void {
    this.#filled = 0;
    this.#summed = 0;
    this.#sum = 0;
  }

  #sumNewPages({ at, length, checksumsAt }: Target, isUnchecked: boolean): void {
    const { pageSize } = this.#landing;
    const from = this.#summed;
    this.#summed = this.#filled === length ? length : this.#filled - (this.#filled % pageSize);
    if (this.#summed === from) return;
    const pages = { at: at + from, length: this.#summed - from };
    if (checksumsAt !== undefined)
      writeChecksums(this.#memory, pages, pageSize, checksumsAt + (from / pageSize) * CHECKSUM_SIZE);
    else if (isUnchecked) this.#sum = extendChecksum(this.#sum, this.#memory, pages);
  }

  #sumOf({ at, length, checksumsAt }: Target): number {
    if (checksumsAt === undefined) return this.#sum;
    const { pageSize } = this.#landing;
    const tail = length % pageSize;
    const ofWholePages = joinChecksums(this.#memory, checksumsAt, (length - tail) / pageSize, pageSize);
    return extendChecksum(ofWholePages, this.#memory, { at: at + length - tail, length: tail });
  }
}
