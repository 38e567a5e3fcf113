import type { DirectoryOffset } from '../fuse/directory-reply.ts';
import type { Entry } from './entry.ts';
import type { Listing } from './listing.ts';
import type { ListingCache } from './listing-cache.ts';
import { markOf } from './names.ts';

/** `.` and `..` come before a listing's entries. */
export const DOT_ENTRIES = 2;

/** How far an entry is sought from its old position. Further off, a match of 31 bits could be chance. */
const MAX_DRIFT = 10_000;

export function offsetAfter(entry: Entry, position: number): DirectoryOffset {
  return { position: DOT_ENTRIES + position + 1, mark: markOf(entry.key) };
}

/**
 * The listing behind one open directory. An offset says all that is needed to go on, so a cursor that a restart or a
 * long seek has lost is made again by listing anew and finding the entry that came last.
 */
export class DirectoryCursor {
  readonly #prefix: string;
  readonly #listings: ListingCache;
  #listing: Listing | undefined;

  constructor(prefix: string, listings: ListingCache) {
    this.#prefix = prefix;
    this.#listings = listings;
  }

  /** Finds the first entry to show after `offset`. There is none at `position` only at the directory's end. */
  async seek(offset: DirectoryOffset, isWanted: () => boolean): Promise<{ listing: Listing; position: number }> {
    const wanted = Math.max(0, offset.position - DOT_ENTRIES);
    let listing = this.#listing;
    if (listing === undefined || offset.position === 0 || Math.max(0, wanted - 1) < listing.entries.start) {
      const previous = listing;
      listing = this.#listings.acquire(this.#prefix);
      this.#listing = listing;
      if (previous !== undefined) this.#listings.release(previous);
    }
    let position = wanted === 0 ? 0 : await this.#findAfter(listing, wanted - 1, offset.mark, isWanted);
    for (; isWanted(); position++) {
      await listing.reach(position);
      // Another reader of the same listing has pulled its window past this one.
      if (position < listing.entries.start && isWanted()) return this.seek(offset, isWanted);
      if (listing.entries.at(position)?.kind !== 'missing') break;
    }
    return { listing, position };
  }

  close(): void {
    if (this.#listing !== undefined) this.#listings.release(this.#listing);
    this.#listing = undefined;
  }

  async #findAfter(listing: Listing, last: number, mark: number, isWanted: () => boolean): Promise<number> {
    const isAt = (position: number): boolean => {
      const entry = listing.entries.at(position);
      return entry !== undefined && markOf(entry.key) === mark;
    };
    const fetchTo = async (position: number): Promise<void> => {
      while (position >= listing.entries.end && !listing.isComplete && isWanted())
        await listing.reach(listing.entries.end);
    };
    for (let drift = 0; drift <= MAX_DRIFT; drift++) {
      await fetchTo(last + drift);
      if (isAt(last + drift)) return last + drift + 1;
      if (isAt(last - drift)) return last - drift + 1;
    }
    // That entry has been deleted, so its successor has taken its place.
    return last;
  }
}
