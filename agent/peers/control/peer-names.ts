import type { LookupFunction } from 'node:net';
import { LRUCache } from 'lru-cache';
import { AddressBook, resolveName } from '../../hosts/address-book.ts';
import { lookupBy } from '../../hosts/attempts.ts';
import { SILENCE_MS } from '../limits.ts';

/** Half of the threads that libuv gives to look-ups, so that silent ones leave room for the bucket's. */
const MAX_LOOKUPS = 16;
const NAMES_KEPT = 4096;
/** The wait ends before the dial does, so that the peer's problem names DNS. A name goes with its pod. */
const LOOKUPS = { freshMs: 0, patienceMs: SILENCE_MS - 250, believesDenial: true };

/** Resolves peers' host names, afresh for each dial while DNS answers. */
export class PeerNames {
  readonly #books = new LRUCache<string, AddressBook>({ maxSize: NAMES_KEPT, sizeCalculation: (): number => 1 });
  readonly #waiting: (() => void)[] = [];
  #running = 0;

  lookupFor(host: string): LookupFunction {
    return lookupBy(() => {
      const resolve = (name: string): Promise<string[]> => this.#resolveInTurn(name);
      const book = this.#books.get(host) ?? new AddressBook(host, { ...LOOKUPS, resolve });
      this.#books.set(host, book);
      return book.addresses();
    });
  }

  async #resolveInTurn(name: string): Promise<string[]> {
    if (this.#running < MAX_LOOKUPS) this.#running++;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await resolveName(name);
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }
}
