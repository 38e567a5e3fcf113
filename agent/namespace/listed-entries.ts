import { agree, type Entry, memoryOf, type Stamp } from './entry.ts';
import { detached } from './names.ts';
import { PackedPage } from './packed-page.ts';

/** The index of the first item that passes a test which, once passed, all later items pass too. */
function bisect<Item>(items: readonly Item[], passes: (item: Item) => boolean): number {
  let low = 0;
  for (let high = items.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (passes(items[middle] as Item)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** In the listing's order, or against it. */
export type Direction = 1 | -1;

/** A listing's entries, by position and by key. An entry never changes its position. */
export class ListedEntries {
  /** The position of the first entry still held. */
  start = 0;
  end = 0;
  /** Of all that has been appended. */
  memory = 0;
  readonly #prefix: string;
  /** Each with the greatest key up to its end, which leads a search to the page. */
  readonly #pages: { page: PackedPage; ceiling: string }[] = [];
  /** The few keys that came in a later page than their order suggests, and their positions. */
  readonly #stragglers = new Map<string, number>();
  /** Their positions. */
  readonly #directories: number[] = [];
  readonly #corrections = new Map<string, Entry>();

  constructor(prefix: string) {
    this.#prefix = prefix;
  }

  append(entries: readonly Entry[], stamp: Stamp): void {
    if (entries.length === 0) return;
    const floor = this.#pages.at(-1)?.ceiling ?? '';
    let ceiling = floor;
    for (const [index, entry] of entries.entries()) {
      if (entry.kind === 'directory') this.#directories.push(this.end + index);
      if (entry.key > ceiling) ceiling = entry.key;
      if (entry.key > floor) continue;
      this.#stragglers.set(detached(entry.key), this.end + index);
      this.memory += memoryOf(entry);
    }
    const page = new PackedPage(this.#prefix, this.end, entries, stamp);
    this.#pages.push({ page, ceiling: detached(ceiling) });
    this.end = page.end;
    this.memory += page.memory;
  }

  /** Drops the oldest pages, leaving at least `count` entries. */
  keepLast(count: number): void {
    const dropped = this.#pages.splice(
      0,
      bisect(this.#pages, ({ page }) => page.end > this.end - count),
    );
    this.start = dropped.at(-1)?.page.end ?? this.start;
    this.#directories.splice(0, this.#directoryFrom(this.start));
    for (const [key, position] of this.#stragglers) {
      if (position >= this.start) break;
      this.#stragglers.delete(key);
    }
  }

  at(position: number): Entry | undefined {
    if (position < this.start) return undefined;
    return this.#corrected(this.#pages[bisect(this.#pages, ({ page }) => page.end > position)]?.page.at(position));
  }

  /** It may leave out an entry that was asked for no later than `knownAsOf`, which saves the search. */
  find(key: string, knownAsOf = 0): Entry | undefined {
    const position = this.#stragglers.get(key);
    if (position !== undefined) return this.at(position);
    const page = this.#pageFor(key);
    if (!page || (page.askedAt <= knownAsOf && !this.#corrections.has(key))) return undefined;
    return this.#corrected(page.find(key)?.[0]);
  }

  positionOf(key: string): number | undefined {
    return this.#stragglers.get(key) ?? this.#pageFor(key)?.find(key)?.[1];
  }

  /** The prefixes of the directories that come after the one with the prefix `after`, or of all. */
  *directories(direction: Direction, after?: string): Generator<string> {
    let index = direction > 0 ? 0 : this.#directories.length - 1;
    if (after !== undefined) {
      const position = this.positionOf(after.slice(0, -1));
      if (position === undefined) return;
      index = this.#directoryFrom(position) + direction;
    }
    for (; index >= 0 && index < this.#directories.length; index += direction) {
      const entry = this.at(this.#directories[index] as number);
      if (entry?.kind === 'directory') yield `${entry.key}/`;
    }
  }

  /** Takes a later answer for a name that it has, and keeps it at least until `expiresAt`. */
  correct(entry: Entry, expiresAt: number): void {
    const listed = this.find(entry.key);
    if (listed === undefined || entry.askedAt < listed.askedAt || agree(listed, entry)) return;
    const isLasting = entry.kind !== 'missing' && entry.expiresAt < expiresAt;
    this.#corrections.set(entry.key, isLasting ? { ...entry, expiresAt } : entry);
  }

  #pageFor(key: string): PackedPage | undefined {
    return this.#pages[bisect(this.#pages, ({ ceiling }) => ceiling >= key)]?.page;
  }

  /** The index of the first directory at or after a position. */
  #directoryFrom(position: number): number {
    return bisect(this.#directories, (other) => other >= position);
  }

  #corrected(entry: Entry | undefined): Entry | undefined {
    return entry !== undefined && this.#corrections.size > 0 ? (this.#corrections.get(entry.key) ?? entry) : entry;
  }
}
