import { LRUCache } from 'lru-cache';
import { MiB } from '../units.ts';
import type { CachePolicy } from './cache-policy.ts';
import { type Entry, memoryOf, tick } from './entry.ts';

/** About 450,000 names of usual length. */
const TRUSTED_BYTES = 128 * MiB;

/** With the cache off, only the last few seconds' names and the missing ones are of use. */
const BRIEF_BYTES = 8 * MiB;

/** The latest answer for each name, least recently used first out. */
export class MetadataCache {
  readonly #entries: LRUCache<string, Entry>;
  #clearedAt = 0;

  constructor(policy: CachePolicy) {
    this.#entries = new LRUCache({
      maxSize: policy.trustsMetadata ? TRUSTED_BYTES : BRIEF_BYTES,
      sizeCalculation: memoryOf,
    });
  }

  /** It may have expired, and then still shows that older answers are wrong. */
  get(key: string): Entry | undefined {
    return this.#entries.get(key);
  }

  put(entry: Entry): void {
    if (this.predatesClearing(entry)) return;
    const held = this.#entries.peek(entry.key);
    if (held === undefined || held.askedAt <= entry.askedAt) this.#entries.set(entry.key, entry);
  }

  predatesClearing(entry: Entry): boolean {
    return entry.askedAt < this.#clearedAt;
  }

  clear(): void {
    this.#clearedAt = tick();
    this.#entries.clear();
  }
}
