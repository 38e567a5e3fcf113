import type { FileReader } from '../read/types.ts';
import { Allowance } from './allowance.ts';
import { isMediumFile, isSmallFile } from './entry.ts';
import type { Listing } from './listing.ts';
import type { ListingCache } from './listing-cache.ts';
import { parentPrefix } from './names.ts';
import type { Node } from './node.ts';
import { type OpenRun, OpenRuns } from './open-runs.ts';

/** A shuffled reader of a large directory next to never makes this many equal steps. */
const READS_TO_START = 3;
/** At 20 ms a request, that is 1,600 files a second. */
const MAX_FILES_AHEAD = 32;
/** After this many opens in a row with nothing to fetch, following them would only slow them. */
const MAX_IDLE_OPENS = 256;
/** After this many opens in a directory with no read, the kernel has the pages or nobody wants them. */
const MAX_UNREAD_OPENS = 32;

/** Reads ahead of programs that take a directory's files in order. Like a stream's read-ahead, it needs no free room. */
export class OrderedPrefetch {
  readonly #listings: ListingCache;
  readonly #reader: FileReader;
  readonly #runs = new OpenRuns();
  /** A run goes on over gaps, since other readers may be filling them. If none is, this ends it. */
  readonly #allowance = new Allowance();
  readonly #unreadOpens = new WeakMap<Listing, number>();
  #idleOpens = 0;

  constructor(listings: ListingCache, reader: FileReader) {
    this.#listings = listings;
    this.#reader = reader;
  }

  /** The start of a file is read through the agent. */
  onRead(key: string): void {
    const listing = this.#listings.current(parentPrefix(key));
    if (listing) this.#unreadOpens.set(listing, 0);
  }

  onOpen({ key, backingId }: Node, threadId: number): void {
    // A file that the kernel reads by itself is cached.
    this.#idleOpens = backingId === 0 ? 0 : this.#idleOpens + 1;
    if (this.#idleOpens > MAX_IDLE_OPENS) return;
    const listing = this.#listings.current(parentPrefix(key));
    const position = listing?.entries.positionOf(key);
    if (listing === undefined || position === undefined) return;
    const unreadOpens = backingId === 0 ? (this.#unreadOpens.get(listing) ?? 0) + 1 : 0;
    this.#unreadOpens.set(listing, unreadOpens);
    this.#allowance.earn();
    const followed = this.#runs.follow(listing.prefix, position, threadId);
    if (!followed) return;
    const [run, left] = followed;
    const previous = listing.entries.at(left);
    // Its reader only opens files, or cannot get them.
    if (isSmallFile(previous) && this.#reader.lacks(previous)) return;
    if (++run.reads < READS_TO_START || unreadOpens > MAX_UNREAD_OPENS) return;
    const window = Math.min(run.reads + 1, MAX_FILES_AHEAD, this.#reader.blocksAhead);
    run.ahead = this.#provide(listing, run, run.ahead, window, isSmallFile);
    run.mediumAhead = this.#provide(listing, run, run.mediumAhead, window, isMediumFile);
  }

  /** Fetches the files of one kind between these steps of the run, and gives the step that it got to. */
  #provide(listing: Listing, run: OpenRun, from: number, to: number, isOfKind: typeof isSmallFile): number {
    let steps = from;
    for (; steps < to && !this.#allowance.isSpent; steps++) {
      const next = listing.entries.at(run.position + (steps + 1) * run.step);
      const outcome = isOfKind(next) ? this.#reader.readAhead(next) : 'needless';
      if (!next || outcome === 'later') break;
      if (outcome === 'needless') continue;
      this.#allowance.spend();
      this.#idleOpens = 0;
    }
    return steps;
  }
}
