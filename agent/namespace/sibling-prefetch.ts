import { setImmediate } from 'node:timers/promises';
import type { FileReader } from '../read/types.ts';
import { MiB } from '../units.ts';
import type { Entry } from './entry.ts';
import type { Listing } from './listing.ts';
import type { ListingCache } from './listing-cache.ts';
import { parentPrefix } from './names.ts';
import type { Node } from './node.ts';

/** Up to here a fetch is mostly waiting for the bucket's first byte. Larger files have read-ahead. */
const SMALL_FILE = MiB;

/** Distinct small files that must be opened. Loading a model's few configuration files stays below it. */
const OPENS_TO_START = 8;

/** For the whole mount. At 20 ms a request, that is 1,600 files a second. */
const FETCHES_AT_ONCE = 32;

/** Without an open in the directory for this long, its readers have stopped. Another open resumes the walk. */
const IDLE_MS = 2000;

/** After the cache had no room, wait this long before trying again. */
const FULL_PAUSE_MS = 10_000;

interface Walk {
  readonly listing: Listing;
  /** The keys that started it, which need no fetch. */
  readonly opened: Set<string>;
  lastOpenAt: number;
  position: number;
}

/** Fetches a listed directory's small files while readers are working through it, in whatever order they go. */
export class SiblingPrefetch {
  readonly #listings: ListingCache;
  readonly #reader: FileReader;
  readonly #signal: AbortSignal;
  readonly #walks = new WeakMap<Listing, Walk>();
  readonly #active = new Set<Walk>();
  #fetchers = 0;
  #pausedUntil = 0;

  constructor(listings: ListingCache, reader: FileReader, signal: AbortSignal) {
    this.#listings = listings;
    this.#reader = reader;
    this.#signal = signal;
  }

  onOpen({ key, size }: Node): void {
    const listing = size <= SMALL_FILE ? this.#listings.current(parentPrefix(key)) : undefined;
    if (listing === undefined) return;
    let walk = this.#walks.get(listing);
    if (walk === undefined) {
      walk = { listing, opened: new Set(), lastOpenAt: 0, position: 0 };
      this.#walks.set(listing, walk);
    }
    if (walk.opened.size < OPENS_TO_START && walk.opened.add(key).size < OPENS_TO_START) return;
    walk.lastOpenAt = performance.now();
    if (walk.position >= listing.entries.end || walk.lastOpenAt < this.#pausedUntil) return;
    this.#active.add(walk);
    while (this.#fetchers < FETCHES_AT_ONCE && this.#active.size > 0) void this.#fetchInTurn();
  }

  async #fetchInTurn(): Promise<void> {
    this.#fetchers++;
    for (let file = this.#next(); file !== undefined; file = this.#next()) {
      if (!(await this.#reader.prefetch({ key: file.key, etag: file.etag, size: file.size }))) {
        this.#pausedUntil = performance.now() + FULL_PAUSE_MS;
        this.#active.clear();
      }
      // A file that is cached already costs no wait, and a long run of those must not hold up requests.
      await setImmediate();
    }
    this.#fetchers--;
  }

  #next(): Entry | undefined {
    for (const walk of this.#active) {
      const { entries } = walk.listing;
      const isWanted = !this.#signal.aborted && performance.now() - walk.lastOpenAt < IDLE_MS;
      walk.position = Math.max(walk.position, entries.start);
      while (isWanted && walk.position < entries.end) {
        const entry = entries.at(walk.position++);
        const isSmallFile = entry?.kind === 'file' && entry.size > 0 && entry.size <= SMALL_FILE;
        if (isSmallFile && !walk.opened.has(entry.key)) return entry;
      }
      this.#active.delete(walk);
    }
    return undefined;
  }
}
