import { LRUCache } from 'lru-cache';
import type { Listing } from './listing.ts';
import type { ListingCache } from './listing-cache.ts';
import { detached, parentPrefix } from './names.ts';

/** Lookups by the whole mount that show a data set being read. One reader makes about 20 a second. */
const BUSY = { lookups: 100, withinMs: 10_000 } as const;
/** Fewer in a directory cost less than a page of its listing. */
const LOOKUPS_TO_START = 8;
/** Each lookup pays for this many entries, so a few in a huge directory list little of it. */
const ENTRIES_A_LOOKUP = 100;
const DIRECTORIES_KEPT = 65_536;

interface Tally {
  lookups: number;
  wasListed: boolean;
}

/** Lists a directory whose files are opened one by one from a manifest, since each unknown name costs a round trip. */
export class NamePrefetch {
  readonly #listings: ListingCache;
  /** A tally lasts as long as a listing, so one that is lost for lack of room is not fetched over and over. */
  readonly #tallies: LRUCache<string, Tally>;
  readonly #extended = new WeakSet<Listing>();
  readonly #lookupTimes: number[] = [];

  constructor(listings: ListingCache, listingMs: number) {
    this.#listings = listings;
    this.#tallies = new LRUCache({ maxSize: DIRECTORIES_KEPT, sizeCalculation: (): number => 1, ttl: listingMs });
  }

  /** The bucket had to be asked about a name, and had it. */
  onLookup(key: string): void {
    const now = performance.now();
    const earlier = this.#lookupTimes.push(now) >= BUSY.lookups ? this.#lookupTimes.shift() : undefined;
    const prefix = parentPrefix(key);
    const tally = this.#tallies.get(prefix) ?? { lookups: 0, wasListed: false };
    if (tally.lookups++ === 0) this.#tallies.set(detached(prefix), tally);
    if (tally.lookups < LOOKUPS_TO_START || earlier === undefined || now - earlier > BUSY.withinMs) return;
    const listing =
      this.#listings.current(prefix) ?? (tally.wasListed ? undefined : this.#listings.beginUnread(prefix));
    if (!listing?.isUnread) return;
    tally.wasListed = true;
    this.#extended.add(listing);
    void this.#listings.extend(listing, tally.lookups * ENTRIES_A_LOOKUP);
  }

  /** Whether the listing was fetched to answer lookups, which may want a hundredth of its names. */
  hasExtended(listing: Listing): boolean {
    return this.#extended.has(listing);
  }

  clear(): void {
    this.#tallies.clear();
  }
}
