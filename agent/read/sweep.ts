import { MiB } from '../units.ts';
import { ACTIVE_MS } from './activity.ts';
import type { NamedVersion } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';
import type { UnreadGuesses } from './unread-guesses.ts';

/** Half a stripe, since the reader may jump to the end of a request and have to wait for it all. */
const REQUEST_BYTES = 4 * MiB;
/** How often it looks for free buffers. Short beside the time that a request takes. */
const LOOK_MS = 10;
/** A request fails only after its retries, so the cause is unlikely to pass sooner. */
const REST_AFTER_FAILURE_MS = 10_000;
/** Sweeps evict only while what they have fetched, and nobody has read, is under this share of the cache. */
const MAX_UNREAD_SHARE = 1 / 2;

/** Blocks that a sweep may fetch. It takes off those that it does. */
interface Payer {
  credit: number;
}

/** Fetches all that a file lacks, for a reader that takes it out of order. */
export class Sweep {
  readonly #parts: ReadParts;
  readonly #fetcher: Fetcher;
  readonly #unread: UnreadGuesses;
  readonly #object: NamedVersion;
  readonly #fitsFreeRoom: boolean;
  #mayEvict = false;
  #payer: Payer | undefined;
  /** The first block that it evicted for. If the tiers cannot keep the file, that one is lost first. */
  #witness: number | undefined;
  #offset = 0;
  #until = 0;
  #restsUntil = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(parts: ReadParts, fetcher: Fetcher, unread: UnreadGuesses, object: NamedVersion) {
    this.#parts = parts;
    this.#fetcher = fetcher;
    this.#unread = unread;
    this.#object = object;
    this.#fitsFreeRoom = parts.cache.hasFreeRoom(object.size - parts.cache.heldBytes(object));
    parts.cache.touchAll(object);
  }

  /** Each read keeps it going for a moment: through the reader's wait for its data, but not after it has left. */
  keepGoing(mayEvict: boolean, payer?: Payer): void {
    if (this.#offset === this.#object.size || performance.now() < this.#restsUntil) return;
    this.#mayEvict = mayEvict && this.#object.size <= this.#parts.cache.capacity();
    this.#payer = payer;
    this.#until = performance.now() + ACTIVE_MS;
    if (!this.#timer) this.#advance();
  }

  pause(): void {
    this.#until = 0;
  }

  #advance(): void {
    const { buffers, traffic } = this.#parts;
    const object = this.#object;
    this.#timer = undefined;
    if (performance.now() > this.#until || !(this.#fitsFreeRoom || this.#mayEvict)) return;
    while (this.#offset < object.size && !traffic.inDebt) {
      const end = Math.min(object.size, this.#offset + Math.max(REQUEST_BYTES, buffers.blockSize));
      const missing = this.#fetcher.missingOf(object, buffers.indexesOf(this.#offset, end));
      const paidFor = this.#payer ? missing.slice(0, Math.max(0, this.#payer.credit)) : missing;
      if (!this.#request(paidFor) || paidFor.length < missing.length) break;
      this.#offset = end;
    }
    if (this.#offset < object.size) this.#timer = setTimeout(() => this.#advance(), LOOK_MS).unref();
  }

  /** Returns whether to go on past these blocks. */
  #request(missing: readonly number[]): boolean {
    const { buffers, cache, cluster } = this.#parts;
    const object = this.#object;
    const [first] = missing;
    if (first === undefined) return true;
    if (!buffers.hasRoom(missing.length, 'background')) return false;
    const bytes = missing.reduce((sum, index) => sum + buffers.blockLength(object.size, index), 0);
    const evicts = this.#mayEvict && cluster().keeps(object.version, this.#fetcher.stripeOf(first));
    // Other files may have taken the room since.
    if (!this.#fitsFreeRoom || !cache.hasFreeRoom(bytes)) {
      // A full tier seldom keeps a copy. The stripe's owner sweeps it, if it loads the model too.
      if (!evicts) return this.#mayEvict;
      if (this.#hasLostWitness() || this.#unread.total + bytes > cache.capacity() * MAX_UNREAD_SHARE) return false;
      this.#witness ??= first;
    }
    this.#fetcher.start(object, missing, { purpose: 'reader', need: evicts ? 'likely' : 'guess' });
    // A sampler never reads most of what it paid for, which would hold up the sweeps of models.
    if (this.#mayEvict || !this.#payer) this.#unread.add(object.id, bytes);
    if (this.#payer) this.#payer.credit -= missing.length;
    const offset = this.#offset;
    this.#fetcher.find(object, missing.at(-1) as number)?.arrival.promise.catch(() => this.#fail(offset, first, bytes));
    return true;
  }

  /** Failed requests free their buffers at once, so a failing bucket would be asked for the whole file in a moment. */
  #fail(offset: number, first: number, bytes: number): void {
    this.pause();
    this.#restsUntil = performance.now() + REST_AFTER_FAILURE_MS;
    this.#offset = Math.min(this.#offset, offset);
    this.#unread.subtract(this.#object.id, bytes);
    if (this.#witness === first) this.#witness = undefined;
  }

  #hasLostWitness(): boolean {
    return this.#witness !== undefined && this.#fetcher.missingOf(this.#object, [this.#witness]).length > 0;
  }
}
