import type { Tier } from '../cache/tier.ts';
import type { BufferPool } from '../workers/buffer-pool.ts';
import type { BufferedBlock, NamedVersion } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';

/** Enough for a few interleaved streams. A block that nobody came for may keep 16 MiB of its file mapped. */
const MAX_KEPT = 4;

/**
 * Checks a lone reader's next block of the memory tier on this thread. A mapping's reader and this thread take turns,
 * so what is done during the reader's turn costs no time.
 */
export class CheckAhead {
  readonly #buffers: BufferPool;
  readonly #fetcher: Fetcher;
  /** The latest last. */
  readonly #kept: BufferedBlock[] = [];

  constructor(buffers: BufferPool, fetcher: Fetcher) {
    this.#buffers = buffers;
    this.#fetcher = fetcher;
  }

  check(object: NamedVersion, index: number, tier: Tier): void {
    if (this.#fetcher.find(object, index) || !this.#buffers.hasRoom(1, 'ahead')) return;
    void this.#fetcher.load(object, [index], tier, this, true);
    this.#kept.push(this.#fetcher.find(object, index) as BufferedBlock);
    const oldest = this.#kept.length > MAX_KEPT ? this.#kept.shift() : undefined;
    if (oldest && oldest.slot.tenant === oldest) this.#buffers.reclaim(oldest.slot);
  }
}
