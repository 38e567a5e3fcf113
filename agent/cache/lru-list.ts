export interface Linked<T> {
  older: T | undefined;
  newer: T | undefined;
}

/** Items in order of use. The links live in the items, which costs far less memory than a Map's entries. */
export class LruList<T extends Linked<T>> {
  oldest: T | undefined;
  #newest: T | undefined;
  size = 0;

  add(item: T): void {
    item.older = this.#newest;
    item.newer = undefined;
    if (this.#newest) this.#newest.newer = item;
    else this.oldest = item;
    this.#newest = item;
    this.size++;
  }

  remove(item: T): void {
    if (item.older) item.older.newer = item.newer;
    else this.oldest = item.newer;
    if (item.newer) item.newer.older = item.older;
    else this.#newest = item.older;
    item.older = undefined;
    item.newer = undefined;
    this.size--;
  }
}
