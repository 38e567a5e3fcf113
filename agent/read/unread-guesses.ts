import { LRUCache } from 'lru-cache';

/** A loader may visit every shard of a model before it reads the first. */
const REMEMBERED = { max: 1024, ttl: 300_000 };

/** How many more bytes of each file were fetched on a guess than have been read since. */
export class UnreadGuesses {
  readonly #bytes = new LRUCache<string, number>(REMEMBERED);

  get total(): number {
    let total = 0;
    for (const bytes of this.#bytes.values()) total += bytes;
    return total;
  }

  add(id: string, bytes: number): void {
    this.#bytes.set(id, (this.#bytes.get(id) ?? 0) + bytes);
  }

  subtract(id: string, bytes: number): void {
    const unread = this.#bytes.get(id);
    if (unread === undefined) return;
    if (unread > bytes) this.#bytes.set(id, unread - bytes);
    else this.forget(id);
  }

  forget(id: string): void {
    this.#bytes.delete(id);
  }
}
