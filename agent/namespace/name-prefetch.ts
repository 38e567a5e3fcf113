import { LRUCache } from 'lru-cache';
import type { Listing } from './listing.ts';
import type { ListingCache } from './listing-cache.ts';
import { detached, parentPrefix } from './names.ts';

/** Waits for the bucket, by the whole mount, that show a data set being read. They take a fifteenth of a reader's time. */
const BUSY = { waits: 100, withinMs: 30_000 } as const;
/** Fewer in a directory cost less than a page of its listing. */
const FILES_TO_START = 8;
/** Each file pays for this many entries, so a few in a huge directory list little of it. */
const ENTRIES_A_FILE = 100;
const DIRECTORIES_KEPT = 65_536;

/** For a name that is not known, or for the start of a file that is not cached. One file may cost both. */
type Wait = 'lookups' | 'reads';

interface Tally extends Record<Wait, number> {
  wasListed: boolean;
}

/**
 * Lists a directory whose files are opened one by one, from a manifest or after its listing has gone. Each unknown name
 * costs a round trip, and only a listing lets files be fetched ahead.
 */
export class NamePrefetch {
  readonly #listings: ListingCache;
  readonly #tallies: LRUCache<string, Tally>;
  readonly #extended = new WeakSet<Listing>();
  readonly #waitTimes: number[] = [];

  constructor(listings: ListingCache, listingMs: number) {
    this.#listings = listings;
    this.#tallies = new LRUCache({ maxSize: DIRECTORIES_KEPT, sizeCalculation: (): number => 1, ttl: listingMs });
  }

  /** A program had to wait for the bucket, which had the key. */
  onWait(key: string, wait: Wait): void {
    const now = performance.now();
    const earlier = this.#waitTimes.push(now) >= BUSY.waits ? this.#waitTimes.shift() : undefined;
    const prefix = parentPrefix(key);
    const tally = this.#tallies.get(prefix) ?? this.#keep(prefix, { lookups: 0, reads: 0, wasListed: false });
    tally[wait]++;
    const files = Math.max(tally.lookups, tally.reads);
    if (files < FILES_TO_START || earlier === undefined || now - earlier > BUSY.withinMs) return;
    const listing = this.#listings.current(prefix) ?? this.#listOnce(prefix, tally);
    if (!listing?.isUnread) return;
    this.#extended.add(listing);
    void this.#listings.extend(listing, files * ENTRIES_A_FILE);
  }

  /** Whether the listing was fetched for such a program, which may want a hundredth of its names. */
  hasExtended(listing: Listing): boolean {
    return this.#extended.has(listing);
  }

  clear(): void {
    this.#tallies.clear();
  }

  /** The tally then lasts as long as the listing would, so one that is lost for lack of room is not fetched over and over. */
  #listOnce(prefix: string, tally: Tally): Listing | undefined {
    if (tally.wasListed) return undefined;
    this.#keep(prefix, { ...tally, wasListed: true });
    return this.#listings.beginUnread(prefix);
  }

  #keep(prefix: string, tally: Tally): Tally {
    this.#tallies.set(detached(prefix), tally);
    return tally;
  }
}
