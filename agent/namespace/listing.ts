import type { DirectoryPages } from './directory-pages.ts';
import { type Entry, memoryOf } from './entry.ts';

/** Two pages, so that the next request is under way while a reader works through the last one. */
const READ_AHEAD_ENTRIES = 2000;

/** What a listing that is not kept holds on to. `find` and `du` read 100,000 names before they look any up. */
const WINDOW_ENTRIES = 110_000;

/** Entries leave the window this many at a time, because each removal moves the rest. */
const WINDOW_STEP = 10_000;

export interface ListingKeeper {
  /** Hears of each page. Returns whether the listing is to be kept whole. */
  onPage(listing: Listing, entries: readonly Entry[]): boolean;
  onFailure(listing: Listing): void;
}

/** One pass over a directory, fetched as its readers advance. An entry never changes its position. */
export class Listing {
  readonly prefix: string;
  readonly expiresAt: number;
  /** The position of the first entry still held. */
  start = 0;
  /** Of all the entries fetched so far. */
  bytes = 0;
  readers = 0;
  readonly #pages: DirectoryPages;
  readonly #keeper: ListingKeeper;
  readonly #lifeMs: number;
  readonly #entries: Entry[] = [];
  readonly #positions = new Map<string, number>();
  #fetching: Promise<void> | undefined;
  #wanted = 0;
  #isComplete = false;

  constructor(prefix: string, pages: DirectoryPages, lifeMs: number, keeper: ListingKeeper) {
    this.prefix = prefix;
    this.expiresAt = performance.now() + lifeMs;
    this.#pages = pages;
    this.#lifeMs = lifeMs;
    this.#keeper = keeper;
  }

  get end(): number {
    return this.start + this.#entries.length;
  }

  get isComplete(): boolean {
    return this.#isComplete;
  }

  /** Whether the bucket has nothing under the prefix, so that there is no such directory. */
  get isVoid(): boolean {
    return this.#isComplete && !this.#pages.sawKeys;
  }

  at(position: number): Entry | undefined {
    return this.#entries[position - this.start];
  }

  find(key: string): Entry | undefined {
    const position = this.#positions.get(key);
    return position === undefined ? undefined : this.at(position);
  }

  /** Takes a later answer for a name that it has. */
  correct(entry: Entry): void {
    const position = this.#positions.get(entry.key);
    if (position === undefined || entry.askedAt < (this.at(position)?.askedAt ?? 0)) return;
    const expiresAt = entry.kind === 'missing' ? entry.expiresAt : Math.max(entry.expiresAt, this.expiresAt);
    this.#entries[position - this.start] = { ...entry, expiresAt };
  }

  /** Resolves once the entry at `position` has been fetched, or the listing has ended before it. */
  async reach(position: number): Promise<void> {
    this.#wanted = Math.max(this.#wanted, position + READ_AHEAD_ENTRIES);
    this.#readAhead();
    while (position >= this.end && !this.#isComplete) await this.#fetch();
  }

  #readAhead(): void {
    if (this.#isComplete || this.end >= this.#wanted || this.readers === 0) return;
    // The keeper hears of a failure, and a reader that needs the page asks for it again.
    this.#fetch().catch(() => {});
  }

  #fetch(): Promise<void> {
    this.#fetching ??= this.#pages.next(this.#lifeMs).then(
      (entries) => {
        this.#fetching = undefined;
        this.#append(entries);
        this.#readAhead();
      },
      (error: unknown) => {
        this.#fetching = undefined;
        this.#keeper.onFailure(this);
        throw error;
      },
    );
    return this.#fetching;
  }

  #append(entries: readonly Entry[]): void {
    for (const entry of entries) {
      this.#positions.set(entry.key, this.end);
      this.#entries.push(entry);
      this.bytes += memoryOf(entry);
    }
    this.#isComplete = this.#pages.isDone;
    const isKept = this.#keeper.onPage(this, entries);
    if (isKept || this.#entries.length < WINDOW_ENTRIES + WINDOW_STEP) return;
    const dropped = this.#entries.splice(0, this.#entries.length - WINDOW_ENTRIES);
    for (const entry of dropped) this.#positions.delete(entry.key);
    this.start += dropped.length;
  }
}
