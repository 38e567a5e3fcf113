import type { FileReader } from '../read/types.ts';
import { isSmallFile } from './entry.ts';
import type { ListingCache } from './listing-cache.ts';
import { parentPrefix } from './names.ts';
import type { Node } from './node.ts';
import { OpenRuns } from './open-runs.ts';

/** A shuffled reader of a large directory next to never makes this many equal steps. */
const READS_TO_START = 3;
/** At 20 ms a request, that is 1,600 files a second. */
const MAX_FILES_AHEAD = 32;
/** After this many opens in a row with nothing to fetch, following them would only slow them. */
const MAX_IDLE_OPENS = 256;

/** Reads ahead of programs that take a directory's small files in order. Like a stream's read-ahead, it needs no free room. */
export class OrderedPrefetch {
  readonly #listings: ListingCache;
  readonly #reader: FileReader;
  readonly #runs = new OpenRuns();
  #idleOpens = 0;

  constructor(listings: ListingCache, reader: FileReader) {
    this.#listings = listings;
    this.#reader = reader;
  }

  onOpen({ key, backingId }: Node, threadId: number): void {
    // A file that the kernel reads by itself is cached.
    this.#idleOpens = backingId === 0 ? 0 : this.#idleOpens + 1;
    if (this.#idleOpens > MAX_IDLE_OPENS) return;
    const listing = this.#listings.current(parentPrefix(key));
    const position = listing?.entries.positionOf(key);
    if (listing === undefined || position === undefined) return;
    const followed = this.#runs.follow(listing.prefix, position, threadId);
    if (!followed) return;
    const [run, left] = followed;
    const previous = listing.entries.at(left);
    // Its reader only opens files, or cannot get them.
    if (isSmallFile(previous) && this.#reader.lacks(previous)) return;
    if (++run.reads < READS_TO_START) return;
    for (; run.ahead < Math.min(run.reads + 1, MAX_FILES_AHEAD); run.ahead++) {
      const next = listing.entries.at(position + (run.ahead + 1) * run.step);
      if (!next) return;
      if (!isSmallFile(next) || !this.#reader.lacks(next)) continue;
      if (!this.#reader.readAhead(next)) return;
      this.#idleOpens = 0;
    }
  }
}
