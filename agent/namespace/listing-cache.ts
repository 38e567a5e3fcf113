import { LRUCache } from 'lru-cache';
import type { CachePolicy } from './cache-policy.ts';
import { type BucketAccess, DirectoryPages } from './directory-pages.ts';
import type { Entry } from './entry.ts';
import { Listing, type ListingKeeper } from './listing.ts';

/** What a listing takes before it has any entries. */
const LISTING_OVERHEAD_BYTES = 1200;

/** The listings that are kept or being read. One that is still arriving counts against the limits, and is shared. */
export class ListingCache implements ListingKeeper {
  readonly #policy: CachePolicy;
  readonly #bucket: BucketAccess;
  readonly #onPage: (listing: Listing, entries: readonly Entry[]) => void;
  /** The wrapper is replaced as a listing grows, because the cache measures only a value that is new to it. */
  readonly #kept: LRUCache<string, { listing: Listing }> | undefined;
  /** The latest listing of each directory that is open. It answers its reader's lookups even if it is not kept. */
  readonly #beingRead = new Map<string, Listing>();

  constructor(
    policy: CachePolicy,
    bucket: BucketAccess,
    onPage: (listing: Listing, entries: readonly Entry[]) => void,
  ) {
    this.#policy = policy;
    this.#bucket = bucket;
    this.#onPage = onPage;
    this.#kept =
      policy.listingLimits &&
      new LRUCache({
        maxSize: policy.listingLimits.bytes,
        sizeCalculation: ({ listing }): number => LISTING_OVERHEAD_BYTES + listing.entries.memory,
      });
  }

  /** A listing to read from its start. Give it back with `release`. */
  acquire(prefix: string): Listing {
    let listing = this.#keptListing(prefix);
    if (listing === undefined) {
      listing = new Listing(prefix, new DirectoryPages(prefix, this.#bucket), this.#policy.listingMs, this);
      this.#kept?.set(prefix, { listing });
      // The cache's own `max` would allocate for that many listings up front.
      if ((this.#kept?.size ?? 0) > (this.#policy.listingLimits?.count ?? 0)) this.#kept?.pop();
    }
    listing.readers++;
    listing.watched = undefined;
    this.#beingRead.set(prefix, listing);
    return listing;
  }

  release(listing: Listing): void {
    if (--listing.readers > 0) return;
    if (this.#beingRead.get(listing.prefix) === listing) this.#beingRead.delete(listing.prefix);
    if (!listing.isComplete) this.#discard(listing);
  }

  /** The listing that answers for the names in a directory, if any does. */
  current(prefix: string): Listing | undefined {
    return this.#keptListing(prefix) ?? this.#beingRead.get(prefix);
  }

  clear(): void {
    this.#kept?.clear();
    this.#beingRead.clear();
  }

  onPage(listing: Listing, entries: readonly Entry[]): boolean {
    this.#onPage(listing, entries);
    if (listing.isVoid) this.#discard(listing);
    if (this.#isKept(listing)) this.#kept?.set(listing.prefix, { listing });
    return this.#isKept(listing);
  }

  onFailure(listing: Listing): void {
    this.#discard(listing);
  }

  #keptListing(prefix: string): Listing | undefined {
    const listing = this.#kept?.get(prefix)?.listing;
    if (listing === undefined || performance.now() < listing.expiresAt) return listing;
    this.#discard(listing);
    return undefined;
  }

  #isKept(listing: Listing): boolean {
    return this.#kept?.peek(listing.prefix)?.listing === listing;
  }

  #discard(listing: Listing): void {
    if (this.#isKept(listing)) this.#kept?.delete(listing.prefix);
  }
}
