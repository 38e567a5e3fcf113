import { setTimeout as sleep } from 'node:timers/promises';
import { EfcError } from '../errors.ts';
import type { ObjectVersion } from '../object-version.ts';
import { STRIPE_SIZE } from '../units.ts';
import { type BufferedBlock, type NamedVersion, storeBlocks } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadAhead } from './read-ahead.ts';
import type { ReadParts } from './read-parts.ts';
import type { ReadPath } from './read-path.ts';
import type { NodeCache } from './types.ts';

/** How often a warm-up that is yielding looks again. */
const YIELD_MS = 10;

/** The read path as warm-up uses it. */
export class LocalNodeCache implements NodeCache {
  readonly #parts: ReadParts;
  readonly #path: ReadPath;
  readonly #fetcher: Fetcher;
  readonly #readAhead: ReadAhead;
  #warming = 0;

  constructor(parts: ReadParts, path: ReadPath, fetcher: Fetcher, readAhead: ReadAhead) {
    this.#parts = parts;
    this.#path = path;
    this.#fetcher = fetcher;
    this.#readAhead = readAhead;
  }

  async warm(version: ObjectVersion, stripe: number, signal: AbortSignal): Promise<void> {
    const { buffers, cache } = this.#parts;
    const object = this.#path.name(version);
    const indexes = this.#indexesOf(object, stripe);
    const missing = (): number[] =>
      indexes.filter((index) => !this.#fetcher.find(object, index) && !cache.holdsForLong(object, index));
    if (!cache.isEnabled) throw noRoom();
    while (this.#mustYield(this.#fetcher.roomFor(object, indexes, missing().length)))
      await sleep(YIELD_MS, undefined, { signal });
    signal.throwIfAborted();
    const blocks: BufferedBlock[] = [];
    const hold = (index: number): void => {
      const block = this.#fetcher.find(object, index);
      if (!block) return;
      buffers.retain(block.slot);
      blocks.push(block);
    };
    this.claim(version, stripe);
    const toFetch = missing();
    indexes.forEach(hold);
    this.#fetcher.start(object, toFetch, { purpose: 'owner', need: 'warm-up' });
    toFetch.forEach(hold);
    this.#warming++;
    const results = await Promise.allSettled(blocks.map((block) => this.#keep(object, block)));
    this.#warming--;
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    if (blocks.some(({ state }) => state === 'failed')) await this.warm(version, stripe, signal);
  }

  claim(version: ObjectVersion, stripe: number): number {
    const { buffers, cache } = this.#parts;
    const object = this.#path.name(version);
    let bytes = 0;
    for (const index of this.#indexesOf(object, stripe)) {
      cache.touch(object, index, true);
      if (cache.holdsForLong(object, index)) bytes += buffers.blockLength(object.size, index);
    }
    return bytes;
  }

  cachedBytes(version: ObjectVersion, stripe?: number): number {
    const { buffers, cache } = this.#parts;
    const object = this.#path.name(version);
    if (stripe === undefined) return cache.heldBytes(object);
    return this.#indexesOf(object, stripe)
      .filter((index) => cache.find(object, index))
      .reduce((sum, index) => sum + buffers.blockLength(object.size, index), 0);
  }

  async evict(version: ObjectVersion): Promise<number> {
    const object = this.#path.name(version);
    const bytes = this.#parts.cache.heldBytes(object);
    this.#readAhead.forget(object);
    await this.#parts.cache.remove(object);
    this.#fetcher.forget(object);
    return bytes;
  }

  capacity(): number {
    return this.#parts.cache.capacity();
  }

  /** While readers are fetching, a warm-up moves one stripe at a time. */
  #mustYield(slots: number): boolean {
    const { buffers, traffic } = this.#parts;
    if (slots === 0) return false;
    if (this.#warming === 0) return !buffers.hasRoom(slots, 'reader');
    return this.#fetcher.readersAreFetching || traffic.inDebt || !buffers.hasRoom(slots, 'background');
  }

  /** Sees a block that the caller holds into a tier, unless it must be asked for again, and lets go of it. */
  async #keep(object: NamedVersion, block: BufferedBlock): Promise<void> {
    const { buffers, cache } = this.#parts;
    try {
      if (!(await block.arrival.promise)) return;
      if (block.stored && cache.holdsForLong(object, block.index)) return;
      // It has no checksums if the tiers were off when its fetch began.
      if (!block.storing && !block.stored) throw noRoom();
      await block.storing;
      // A reader may have fetched it as a copy, for which there was no room.
      if (!cache.holdsForLong(object, block.index)) {
        await storeBlocks(this.#parts, { key: object, blocks: [block], own: true, mayEvict: true, isForced: true });
        if (!block.stored) throw noRoom();
      }
      cache.touch(object, block.index, true);
    } finally {
      buffers.release(block.slot);
    }
  }

  #indexesOf(object: NamedVersion, stripe: number): number[] {
    return this.#parts.buffers.indexesOf(stripe * STRIPE_SIZE, Math.min(object.size, (stripe + 1) * STRIPE_SIZE));
  }
}

function noRoom(): EfcError {
  return new EfcError(
    'NO_ROOM',
    'No cache tier has room for the data. Close cached files that are open or mapped, raise the capacities, or check the cache disks.',
  );
}
