import { MiB } from '../units.ts';
import { ACTIVE_MS } from './activity.ts';
import type { NamedVersion } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';

/** Half a stripe, since the reader may jump to the end of a request and have to wait for it all. */
const REQUEST_BYTES = 4 * MiB;
/** How often it looks for free buffers. Short beside the time that a request takes. */
const LOOK_MS = 10;

/** Fetches all that a file lacks, for a loader that takes it out of order, if it fits in free room. */
export class Sweep {
  readonly #parts: ReadParts;
  readonly #fetcher: Fetcher;
  readonly #object: NamedVersion;
  #offset: number;
  #until = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(parts: ReadParts, fetcher: Fetcher, object: NamedVersion) {
    this.#parts = parts;
    this.#fetcher = fetcher;
    this.#object = object;
    this.#offset = parts.cache.hasFreeRoom(object.size - parts.cache.heldBytes(object)) ? 0 : object.size;
  }

  /** Each read keeps it going for a moment: through the reader's wait for its data, but not after it has left. */
  keepGoing(): void {
    if (this.#offset === this.#object.size) return;
    this.#until = performance.now() + ACTIVE_MS;
    if (!this.#timer) this.#advance();
  }

  readonly pause = (): void => {
    this.#until = 0;
  };

  #advance(): void {
    const { buffers, cache, traffic } = this.#parts;
    const object = this.#object;
    this.#timer = undefined;
    if (performance.now() > this.#until) return;
    while (this.#offset < object.size && !traffic.inDebt) {
      const end = Math.min(object.size, this.#offset + Math.max(REQUEST_BYTES, buffers.blockSize));
      const missing = this.#fetcher.missingOf(object, buffers.indexesOf(this.#offset, end));
      // Other files may have taken the room since.
      if (!cache.hasFreeRoom(missing.reduce((sum, index) => sum + buffers.blockLength(object.size, index), 0))) return;
      if (!buffers.hasRoom(missing.length, 'background')) break;
      this.#fetcher.start(object, missing, { purpose: 'reader', need: 'guess' });
      // Failed requests free their buffers at once, so a failing bucket would be asked for the whole file in a moment.
      if (missing[0] !== undefined) this.#fetcher.find(object, missing[0])?.arrival.promise.catch(this.pause);
      this.#offset = end;
    }
    if (this.#offset < object.size) this.#timer = setTimeout(() => this.#advance(), LOOK_MS).unref();
  }
}
