import { hasCode } from '../errors.ts';
import { MiB } from '../units.ts';
import type { NamedVersion } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';
import type { WholeFetchOutcome } from './types.ts';

/** The least that is fetched in place, so that the buffers keep the most connections busy. */
const REQUEST_BYTES = 4 * MiB;
/** How often it looks for free buffers, and at whether the open still waits. */
const LOOK_MS = 20;
/** Passing over more of a large, mostly cached file at once would hold up other reads. */
const MAX_STEPS = 256;
/** Requests end by their own deadlines. This one is for buffers, which readers may keep taking first. */
const MAX_QUEUE_MS = 30_000;

/** Fetches all that a file lacks while its open waits. It ends early when a request fails or a block is not kept. */
export class WholeFetch {
  readonly #parts: ReadParts;
  readonly #fetcher: Fetcher;
  readonly #object: NamedVersion;
  readonly #isWanted: () => boolean;
  readonly #ended = Promise.withResolvers<WholeFetchOutcome>();
  #timer: NodeJS.Timeout | undefined;
  #offset = 0;
  #requests = 0;
  #progressAt = performance.now();
  /** Until it is known that a tier makes room, one request finds out. */
  #hasRoom: boolean;
  /** The first block is the first to be evicted, if the file's later ones find no other room. */
  #heldStart = false;

  constructor(parts: ReadParts, fetcher: Fetcher, object: NamedVersion, isWanted: () => boolean) {
    this.#parts = parts;
    this.#fetcher = fetcher;
    this.#object = object;
    this.#isWanted = isWanted;
    this.#hasRoom = parts.cache.hasFreeRoom(object.size);
  }

  run(): Promise<WholeFetchOutcome> {
    this.#parts.cache.touchAll(this.#object);
    this.#timer = setInterval(() => this.#advance(), LOOK_MS);
    this.#advance();
    return this.#ended.promise;
  }

  #advance(): void {
    const { buffers, cache } = this.#parts;
    const object = this.#object;
    if (!this.#timer) return;
    const holdsStart = cache.find(object, 0) !== undefined;
    const lostStart = this.#heldStart && !holdsStart;
    this.#heldStart = holdsStart;
    const isStarved = this.#requests === 0 && performance.now() - this.#progressAt > MAX_QUEUE_MS;
    if (lostStart || isStarved || !this.#isWanted()) return void this.#end(lostStart ? 'lost' : 'done');
    for (let step = 0; this.#offset < object.size; step++) {
      if (step === MAX_STEPS) return;
      const end = Math.min(object.size, this.#offset + Math.max(REQUEST_BYTES, buffers.blockSize));
      const indexes = buffers.indexesOf(this.#offset, end);
      const missing = this.#fetcher.missingOf(object, indexes);
      if (!this.#mayRequest(missing.length)) return;
      this.#fetcher.start(object, missing, { purpose: 'reader', need: 'open' });
      void this.#follow(indexes);
      this.#offset = end;
      this.#progressAt = performance.now();
    }
    if (this.#requests === 0) this.#end('done');
  }

  /** One request is as good as a read. The others yield to readers. */
  #mayRequest(slots: number): boolean {
    const { buffers, traffic } = this.#parts;
    if (this.#requests === 0) return buffers.hasRoom(slots, 'reader');
    return this.#hasRoom && !traffic.inDebt && buffers.hasRoom(slots, 'background');
  }

  /** Keeps those of the blocks that are cached from eviction, and waits for the others, whoever fetches them. */
  async #follow(indexes: readonly number[]): Promise<void> {
    const { cache, cluster } = this.#parts;
    const object = this.#object;
    const held = indexes.filter((index) => cache.find(object, index));
    const own = held[0] !== undefined && cluster().keeps(object.version, this.#fetcher.stripeOf(held[0]));
    for (const index of held) cache.touch(object, index, own);
    if (held.length === indexes.length) return;
    this.#requests++;
    const blocks = indexes.map((index) => this.#fetcher.find(object, index));
    await Promise.all(blocks.map((block) => block?.storing));
    if (!indexes.every((index) => cache.find(object, index))) {
      const failed = blocks.find((block) => block?.state === 'failed');
      const cause = await failed?.arrival.promise.catch((error: unknown) => error);
      return this.#end(hasCode(cause, 'STALE') ? 'stale' : 'lost');
    }
    // Not sooner: with no request left, `#advance` could report the file done while the cause is awaited.
    this.#requests--;
    this.#hasRoom = true;
    this.#progressAt = performance.now();
    this.#advance();
  }

  #end(outcome: WholeFetchOutcome): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.#ended.resolve(outcome);
  }
}
