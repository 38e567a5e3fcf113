/** Where items keep their neighbours. Links in the items cost far less memory than a Map's entries. */
export interface Links<T> {
  older(item: T): T | undefined;
  newer(item: T): T | undefined;
  setOlder(item: T, older: T | undefined): void;
  setNewer(item: T, newer: T | undefined): void;
}

/** Items in order of use. */
export class LruList<T> {
  readonly #links: Links<T>;
  #oldest: T | undefined;
  #newest: T | undefined;

  constructor(links: Links<T>) {
    this.#links = links;
  }

  add(item: T): void {
    this.#join(this.#newest, item);
    this.#join(item, undefined);
  }

  remove(item: T): void {
    this.#join(this.#links.older(item), this.#links.newer(item));
    // A removed item that someone still holds would keep its neighbours alive.
    this.#links.setOlder(item, undefined);
    this.#links.setNewer(item, undefined);
  }

  /** Puts `copy` in the place of the item whose links it has. */
  adopt(copy: T): void {
    this.#join(this.#links.older(copy), copy);
    this.#join(copy, this.#links.newer(copy));
  }

  /** Items with the same time keep their order. */
  sortBy(timeOf: (item: T) => number): void {
    const byTime = Map.groupBy(this.oldestFirst(), timeOf);
    this.#join(undefined, undefined);
    for (const [, items] of [...byTime].sort(([a], [b]) => a - b)) for (const item of items) this.add(item);
  }

  *oldestFirst(): Generator<T, undefined> {
    for (let item = this.#oldest; item !== undefined; item = this.#links.newer(item)) yield item;
  }

  #join(older: T | undefined, newer: T | undefined): void {
    if (older === undefined) this.#oldest = newer;
    else this.#links.setNewer(older, newer);
    if (newer === undefined) this.#newest = older;
    else this.#links.setOlder(newer, older);
  }
}
