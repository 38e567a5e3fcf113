import { setImmediate } from 'node:timers/promises';
import type { DirectoryPages } from './directory-pages.ts';
import { type Entry, type Stamp, tick } from './entry.ts';
import { ListedEntries } from './listed-entries.ts';

/** Two pages, so that the next request is under way while a reader works through the last one. */
const READ_AHEAD_ENTRIES = 2000;

/** What a listing that is not kept holds on to. `find` and `du` read 100,000 names before they look any up. */
const WINDOW_ENTRIES = 110_000;

export interface ListingKeeper {
  /** Hears of each page. Returns whether the listing is to be kept whole. */
  onPage(listing: Listing, entries: readonly Entry[]): boolean;
  onFailure(listing: Listing): void;
}

interface AskedPage {
  readonly stamp: Stamp;
  readonly entries: Promise<Entry[]>;
}

/** One pass over a directory, fetched as its readers advance. */
export class Listing {
  readonly prefix: string;
  readonly begunAt = performance.now();
  readonly expiresAt: number;
  readonly entries: ListedEntries;
  readers = 0;
  /** Until a program reads it. It was then begun on a guess. */
  isUnread = true;
  /** The file last looked up here, and since when no other was, nothing was opened and nobody listed. */
  watched: { readonly key: string; readonly since: number } | undefined;
  readonly #pages: DirectoryPages;
  readonly #keeper: ListingKeeper;
  readonly #lifeMs: number;
  #fetching: Promise<void> | undefined;
  #wanted = 0;
  #isComplete = false;

  constructor(prefix: string, pages: DirectoryPages, lifeMs: number, keeper: ListingKeeper) {
    this.prefix = prefix;
    this.expiresAt = this.begunAt + lifeMs;
    this.entries = new ListedEntries(prefix);
    this.#pages = pages;
    this.#lifeMs = lifeMs;
    this.#keeper = keeper;
  }

  get isComplete(): boolean {
    return this.#isComplete;
  }

  /** Whether the bucket has nothing under the prefix, so that there is no such directory. */
  get isVoid(): boolean {
    return this.#isComplete && !this.#pages.sawKeys;
  }

  /** Resolves once the entry at `position` has been fetched, or the listing has ended before it. */
  async reach(position: number): Promise<void> {
    this.#wanted = Math.max(this.#wanted, position + READ_AHEAD_ENTRIES);
    if (this.#wantsMoreThan(this.entries.end)) this.#fetchAhead();
    while (position >= this.entries.end && !this.#isComplete) await this.#fetch();
  }

  #wantsMoreThan(count: number): boolean {
    return !this.#pages.isDone && count < this.#wanted && this.readers > 0;
  }

  #fetchAhead(asked?: AskedPage): void {
    // The keeper hears of a failure, and a reader that needs the page asks for it again.
    this.#fetch(asked).catch(() => {});
  }

  #fetch(asked?: AskedPage): Promise<void> {
    this.#fetching ??= this.#filePage(asked ?? this.#ask());
    return this.#fetching;
  }

  #ask(): AskedPage {
    const stamp = { askedAt: tick(), expiresAt: performance.now() + this.#lifeMs };
    const entries = this.#pages.next(stamp, () => this.isUnread);
    // It may fail before it is awaited.
    entries.catch(() => {});
    return { stamp, entries };
  }

  async #filePage({ stamp, entries }: AskedPage): Promise<void> {
    let next: AskedPage | undefined;
    try {
      const page = await entries;
      const isLast = this.#pages.isDone;
      // Filing a page takes milliseconds, in which the bucket can work on the next.
      if (this.#wantsMoreThan(this.entries.end + page.length)) {
        next = this.#ask();
        await setImmediate();
      }
      this.entries.append(page, stamp);
      this.#isComplete = isLast;
      if (!this.#keeper.onPage(this, page)) this.entries.keepLast(WINDOW_ENTRIES);
    } catch (error) {
      this.#keeper.onFailure(this);
      throw error;
    } finally {
      this.#fetching = undefined;
    }
    if (next) this.#fetchAhead(next);
  }
}
