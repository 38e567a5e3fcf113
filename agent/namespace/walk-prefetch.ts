import { LRUCache } from 'lru-cache';
import { Allowance } from './allowance.ts';
import { type ListingCache, UNREAD_LISTING_MS } from './listing-cache.ts';
import { TreeWalk } from './tree-walk.ts';

/** Two pages, whose last names may be held back. Past that, a directory's own reader keeps a request under way. */
const ENTRIES_AHEAD = 1500;
/** Slow guesses must leave connections for lookups. */
const GUESSES_AT_ONCE = 32;
/** More than a walk gets through while a listing may stay unread. */
const ASKED_KEPT = 16_384;

/** Lists directories ahead of a program that walks a tree, which would otherwise wait for each in turn. */
export class WalkPrefetch {
  readonly #listings: ListingCache;
  readonly #walk: TreeWalk;
  /** One that fails, or finds no room, must not be asked for again and again. */
  readonly #asked = new LRUCache<string, true>({
    maxSize: ASKED_KEPT,
    sizeCalculation: (): number => 1,
    ttl: UNREAD_LISTING_MS,
  });
  readonly #allowance = new Allowance();
  #underWay = 0;
  #isDue = false;

  constructor(listings: ListingCache) {
    this.#listings = listings;
    this.#walk = new TreeWalk((prefix) => listings.current(prefix)?.entries);
  }

  /** Comes before a program reads a directory from its start. */
  beforeListing(prefix: string): void {
    const listing = this.#listings.current(prefix);
    if (listing && !listing.isUnread) return;
    this.#allowance.earn();
    this.#walk.follow(prefix, listing !== undefined, performance.now());
    this.#topUpSoon();
  }

  /** After this turn's replies, since their readers are waiting. */
  #topUpSoon(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    setImmediate(() => {
      this.#isDue = false;
      for (const prefix of this.#walk.expected(performance.now())) {
        if (this.#allowance.isSpent || this.#underWay === GUESSES_AT_ONCE) return;
        if (!this.#asked.has(prefix) && !this.#listings.current(prefix)) void this.#guess(prefix);
      }
    });
  }

  async #guess(prefix: string): Promise<void> {
    this.#asked.set(prefix, true);
    const listing = this.#listings.beginUnread(prefix);
    if (!listing) return;
    this.#allowance.spend();
    this.#underWay++;
    await this.#listings.extend(listing, ENTRIES_AHEAD);
    this.#underWay--;
    // Its own directories may be the next ones.
    this.#topUpSoon();
  }
}
