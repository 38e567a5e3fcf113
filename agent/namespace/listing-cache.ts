import { LRUCache } from 'lru-cache';
import type { CachePolicy } from './cache-policy.ts';
import { type BucketAccess, DirectoryPages } from './directory-pages.ts';
import type { Entry } from './entry.ts';
import { Listing, type ListingKeeper } from './listing.ts';

/** What a listing takes before it has any entries. */
const LISTING_OVERHEAD_BYTES = 1200;
/** A program's first listing of a directory is no older than this, though it was begun on a guess. */
export const UNREAD_LISTING_MS: number = 5000;

function isOldGuess({ isUnread, begunAt }: Listing): boolean {
  return isUnread && performance.now() - begunAt > UNREAD_LISTING_MS;
}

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
    const kept = this.#keptListing(prefix);
    const listing = kept && !isOldGuess(kept) ? kept : this.#begin(prefix);
    listing.readers++;
    listing.isUnread = false;
    listing.watched = undefined;
    this.#beingRead.set(prefix, listing);
    return listing;
  }

  release(listing: Listing): void {
    if (--listing.readers > 0) return;
    if (this.#beingRead.get(listing.prefix) === listing) this.#beingRead.delete(listing.prefix);
    if (!listing.isComplete) this.#discard(listing);
  }

  /** A listing that no program has asked for, unless none are kept. `extend` fills it. */
  beginUnread(prefix: string): Listing | undefined {
    return this.#kept && this.#begin(prefix);
  }

  /** Fetches a listing until it has `count` entries, or is no longer kept. Never rejects. */
  async extend(listing: Listing, count: number): Promise<void> {
    while (listing.entries.end < count && !listing.isComplete && this.#isKept(listing)) {
      // A failure discards it.
      await listing.reach(listing.entries.end).catch(() => {});
    }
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

  #begin(prefix: string): Listing {
    const listing = new Listing(prefix, new DirectoryPages(prefix, this.#bucket), this.#policy.listingMs, this);
    this.#kept?.set(prefix, { listing });
    // The cache's own `max` would allocate for that many listings up front.
    if ((this.#kept?.size ?? 0) > (this.#policy.listingLimits?.count ?? 0)) this.#kept?.pop();
    return listing;
  }

  #keptListing(prefix: string): Listing | undefined {
    const listing = this.#kept?.get(prefix)?.listing;
    if (listing === undefined) return undefined;
    if (performance.now() < listing.expiresAt && (this.#policy.trustsMetadata || !isOldGuess(listing))) return listing;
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
