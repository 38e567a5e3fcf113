import { MiB, STRIPE_SIZE } from '../units.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import { HUGE_PAGE } from '../workers/memory-advice.ts';
import type { CachedBlock, CachedFile, CacheKey } from './cached-file.ts';
import type { Evictor } from './evictor.ts';
import { InPlaceRun } from './in-place-run.ts';
import type { TierParts } from './tier-parts.ts';
import type { SlottedBlock, StoreRequest } from './tier-writer.ts';

/** A shorter run is mostly one that a reader waits for, and gains too little to pay for its mapping. */
const MIN_BYTES = 4 * MiB;
/** A run that was refused uses memory that nothing has touched, which is slower than its slots' own. */
const PAUSE_AFTER_REFUSAL_MS = 2000;
/** A program that keeps opening cache files could otherwise spoil each new try, and a read would never end. */
const PAUSE_AFTER_SPOIL_MS = 60_000;

/** Has fetches write to a tier's huge pages themselves, which saves copying their blocks there. */
export class InPlaceStores {
  readonly #parts: TierParts;
  readonly #evictor: Evictor;
  /** The latest run of each slot, which may have ended. */
  readonly #runs = new Map<Slot, InPlaceRun>();
  /** The latest index write of each file that has one under way. They end in order. */
  readonly #recordings = new Map<CachedFile, Promise<void>>();
  #pausedUntil = 0;

  constructor(parts: TierParts, evictor: Evictor) {
    this.#parts = parts;
    this.#evictor = evictor;
  }

  /** For neighbouring blocks of one stripe, whose slots nobody has used yet. It may move those. */
  begin(key: CacheKey, blocks: readonly SlottedBlock[], onSpoiled: () => void): InPlaceRun | undefined {
    const { buffers, hasHugePages, index } = this.#parts;
    if (!hasHugePages || key.size <= STRIPE_SIZE || !buffers.hasBerth) return undefined;
    const inner = this.#inWholeHugePages(key, blocks);
    const bytes = inner.length * buffers.blockSize;
    // Room that waits for its bytes cannot be evicted, so the last of it is left to ordinary stores.
    if (bytes < MIN_BYTES || this.#evictor.freeBytes < bytes + buffers.budget('ahead')) return undefined;
    const file = index.fileNamed(key.id);
    if (file && (file.size !== key.size || inner.some((block) => file.block(block.index)))) return undefined;
    if (performance.now() < this.#pausedUntil) return undefined;
    const reserved = new Map(
      inner.map((block) => [block.slot, index.reserve(key, block.index, '', false) as CachedBlock]),
    );
    const run = new InPlaceRun(this.#parts, this.#evictor, reserved, {
      onRefused: (): void => this.#pause(PAUSE_AFTER_REFUSAL_MS),
      onSpoiled: (): void => {
        this.#pause(PAUSE_AFTER_SPOIL_MS);
        onSpoiled();
      },
    });
    for (const { slot } of inner) this.#runs.set(slot, run);
    return run;
  }

  /** At once makes those of the blocks readable that are in the file already. Resolves when they are recorded. */
  async finish({ key, blocks, own }: StoreRequest): Promise<void> {
    const { buffers, guard, index, store } = this.#parts;
    const finished: CachedBlock[] = [];
    for (const { slot } of blocks) {
      const block = slot.berth && this.#runs.get(slot)?.claim(slot);
      if (!block) continue;
      index.markWrittenInPlace(block, buffers.checksumsOf(slot, buffers.blockLength(key.size, block.index)), own);
      finished.push(block);
    }
    const file = finished[0]?.file;
    if (!file) return;
    // Not in the guard's queue, since records must change in the order in which the index does.
    const recorded: Promise<void> = store
      .put(finished)
      .catch((error: Error) => guard.fail(error))
      .finally(() => this.#recordings.get(file) === recorded && this.#recordings.delete(file));
    this.#recordings.set(file, recorded);
    await guard.run(() => recorded);
  }

  /** Set while the file has readable blocks that the next process would not know of. */
  recording(file: CachedFile): Promise<void> | undefined {
    return this.#recordings.get(file);
  }

  #pause(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, performance.now() + ms);
  }

  #inWholeHugePages({ size }: CacheKey, blocks: readonly SlottedBlock[]): SlottedBlock[] {
    const { blockSize } = this.#parts.buffers;
    const start = (blocks[0]?.index ?? 0) * blockSize;
    const from = Math.ceil(start / HUGE_PAGE) * HUGE_PAGE;
    const to = Math.floor(Math.min(size, start + blocks.length * blockSize) / HUGE_PAGE) * HUGE_PAGE;
    return blocks.filter(({ index }) => index * blockSize >= from && (index + 1) * blockSize <= to);
  }
}
