import { setImmediate } from 'node:timers/promises';
import type { ObjectVersion } from '../object-version.ts';
import { type FileReader, SMALL_FILE_BYTES } from '../read/types.ts';
import { WHOLE_DIRECTORIES, WholeReads } from '../read/whole-reads.ts';
import type { Catalog } from './catalog.ts';
import { isSmallFile } from './entry.ts';
import type { Listing } from './listing.ts';
import type { ListingCache } from './listing-cache.ts';
import { parentPrefix } from './names.ts';
import type { Node } from './node.ts';

/** Distinct small files that must be opened. Loading a model's few configuration files stays below it. */
const OPENS_TO_START = 8;

/** A program that has its names from elsewhere may want few of them, so it must first miss this share of the entries. */
const UNLISTED_SHARE = 1 / 8;

/** A directory counts as read whole after opens for this share of its entries. */
const WHOLE_SHARE = 3 / 4;

/** Each open of an uncached file pays for this many steps of the next walk, and for one fetch that fails again. */
const STEPS_A_MISS = 100;

/** For the whole mount. At 20 ms a request, that is 1,600 files a second. */
const FETCHES_AT_ONCE = 32;

/** Without an open in the directory for this long, its readers have stopped. Another open resumes the walk. */
const IDLE_MS = 2000;

/** After a fetch could not be made, or many in a row have failed, the first open this much later goes on. */
const PAUSE_MS = { busy: 20, full: 10_000, failed: 10_000 } as const;

/**
 * A node takes the files that it keeps first, in every directory. Nodes that read together then fetch a data set between
 * them, instead of each filling its cache with copies of the same files.
 */
const PASSES = ['own', 'copies'] as const;
type Pass = (typeof PASSES)[number];

interface Walk {
  readonly listing: Listing;
  /** The keys that started it, which need no fetch. */
  readonly opened: Set<string>;
  isStarted: boolean;
  opens: number;
  lastOpenAt: number;
  /** Where each pass goes on. That for copies is infinite until there is one to make. */
  readonly next: Record<Pass, number>;
  failures: number;
  /** Opens of uncached files: before it started, while no program had listed it, and since it ended. */
  missesBefore: number;
  missesAfter: number;
}

interface Step {
  readonly walk: Walk;
  readonly pass: Pass;
  readonly position: number;
  readonly file: ObjectVersion;
}

function isUnfinished({ next, listing }: Walk, pass: Pass): boolean {
  return next[pass] < listing.entries.end;
}

function hasEarnedStart({ listing, opened, missesBefore }: Walk): boolean {
  const isEnough = !listing.isUnread || (listing.isComplete && missesBefore >= listing.entries.end * UNLISTED_SHARE);
  return isEnough && opened.size >= OPENS_TO_START;
}

/** Fetches a directory's small files while readers are working through it, in whatever order they go. */
export class SiblingPrefetch {
  readonly #listings: ListingCache;
  readonly #reader: FileReader;
  readonly #signal: AbortSignal;
  /** Without the metadata cache, each open waits for the bucket anyway. */
  readonly #wholeReads: WholeReads | undefined;
  readonly #walks = new WeakMap<Listing, Walk>();
  readonly #active: Record<Pass, Set<Walk>> = { own: new Set(), copies: new Set() };
  #fetchers = 0;
  #failuresInARow = 0;
  #pausedUntil = 0;

  constructor({ listings, policy }: Catalog, reader: FileReader, signal: AbortSignal) {
    this.#listings = listings;
    this.#reader = reader;
    this.#signal = signal;
    this.#wholeReads = policy.trustsMetadata ? new WholeReads(WHOLE_DIRECTORIES) : undefined;
  }

  /** Comes before the open fetches anything. Files that are missing after a walk were evicted, so it begins again. */
  beforeOpen(node: Node): void {
    const listing = this.#listingOf(node);
    const walk = listing && this.#walks.get(listing);
    if (!walk) return;
    if (!walk.isStarted && walk.listing.isUnread && this.#reader.lacks(node.version)) walk.missesBefore++;
    if (isUnfinished(walk, 'own') || isUnfinished(walk, 'copies') || !this.#reader.lacks(node.version)) return;
    if (++walk.missesAfter <= walk.next.own / STEPS_A_MISS + walk.failures) return;
    this.#walks.delete(walk.listing);
    for (const pass of PASSES) this.#active[pass].delete(walk);
  }

  onOpen(node: Node): void {
    const listing = this.#listingOf(node);
    if (listing === undefined) return;
    const now = performance.now();
    const walk = this.#walks.get(listing) ?? this.#begin(listing, node.key, now);
    const size = listing.entries.end;
    if (++walk.opens === Math.ceil(size * WHOLE_SHARE)) this.#wholeReads?.note(size, now);
    if (!walk.isStarted && walk.opened.size < OPENS_TO_START) walk.opened.add(node.key);
    walk.isStarted ||= hasEarnedStart(walk);
    walk.lastOpenAt = now;
    if (!walk.isStarted || now < this.#pausedUntil) return;
    for (const pass of PASSES) if (isUnfinished(walk, pass)) this.#active[pass].add(walk);
    const { own, copies } = this.#active;
    while (this.#fetchers < FETCHES_AT_ONCE && own.size + copies.size > 0) void this.#fetchInTurn();
  }

  #begin(listing: Listing, key: string, now: number): Walk {
    const walk = {
      listing,
      opened: new Set([key]),
      isStarted: listing.isComplete && (this.#wholeReads?.affords(listing.entries.end, now) ?? false),
      opens: 0,
      lastOpenAt: now,
      next: { own: 0, copies: Number.POSITIVE_INFINITY },
      failures: 0,
      missesBefore: 0,
      missesAfter: 0,
    };
    this.#walks.set(listing, walk);
    return walk;
  }

  #listingOf({ key, size }: Node): Listing | undefined {
    return size <= SMALL_FILE_BYTES ? this.#listings.current(parentPrefix(key)) : undefined;
  }

  async #fetchInTurn(): Promise<void> {
    this.#fetchers++;
    for (let step = this.#next(); step !== undefined; step = this.#next()) {
      const { walk, pass, position, file } = step;
      if (pass === (this.#reader.keeps(file) ? 'own' : 'copies')) await this.#fetch(step);
      else if (pass === 'own') {
        walk.next.copies = Math.min(walk.next.copies, position);
        this.#active.copies.add(walk);
      }
      // A file that is cached or passed over costs no wait, and a long run of those must not hold up requests.
      await setImmediate();
    }
    this.#fetchers--;
  }

  async #fetch({ walk, pass, position, file }: Step): Promise<void> {
    const outcome = await this.#reader.prefetch(file);
    if (outcome === 'done') this.#failuresInARow = 0;
    else if (outcome === 'failed') {
      walk.failures++;
      // A bucket that refuses everything would otherwise use up the walk in a moment.
      if (++this.#failuresInARow >= FETCHES_AT_ONCE) this.#pause(PAUSE_MS.failed);
    } else {
      walk.next[pass] = Math.min(walk.next[pass], position);
      this.#pause(PAUSE_MS[outcome]);
    }
  }

  #pause(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, performance.now() + ms);
    for (const pass of PASSES) this.#active[pass].clear();
  }

  #next(): Step | undefined {
    return this.#nextOf('own') ?? this.#nextOf('copies');
  }

  #nextOf(pass: Pass): Step | undefined {
    for (const walk of this.#active[pass]) {
      const { entries } = walk.listing;
      const isWanted = !this.#signal.aborted && performance.now() - walk.lastOpenAt < IDLE_MS;
      walk.next[pass] = Math.max(walk.next[pass], entries.start);
      while (isWanted && isUnfinished(walk, pass)) {
        const position = walk.next[pass]++;
        const file = entries.at(position);
        if (isSmallFile(file) && !walk.opened.has(file.key)) return { walk, pass, position, file };
      }
      this.#active[pass].delete(walk);
    }
    return undefined;
  }
}
