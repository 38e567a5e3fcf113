import { writeChecksums } from './checksums.ts';
import type { Landing } from './transfer.ts';

/** Fills a landing on a worker, and checksums each target while its bytes are still in the CPU's cache. */
export class LandingWriter {
  readonly #memory: Buffer;
  readonly #landing: Landing;
  readonly #onTargetFull: (received: number) => void;
  #index = 0;
  #filled: number;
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

  /** Records that `count` bytes were put at the start of `space()`. */
  advance(count: number): void {
    const target = this.#landing.targets[this.#index];
    this.received += count;
    this.#filled += count;
    if (!target || this.#filled < target.length) return;
    if (target.checksumsAt !== undefined) {
      writeChecksums(this.#memory, target, this.#landing.pageSize, target.checksumsAt);
    }
    this.#index++;
    this.#filled = 0;
    this.#onTargetFull(this.received);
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
}
