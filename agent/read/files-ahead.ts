import { LRUCache } from 'lru-cache';
import type { NamedVersion } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';
import { withinTrafficLimit } from './stream.ts';
import { isTable, LOAD_PAUSE_MS } from './streams.ts';
import { type ReadAheadOutcome, SMALL_FILE_BYTES } from './types.ts';
import type { WholeReads } from './whole-reads.ts';

/** Fetches files that a reader is about to open. Those over a small file's size may be wanted for a header alone. */
export class FilesAhead {
  readonly #parts: ReadParts;
  readonly #fetcher: Fetcher;
  readonly #wholeReads: WholeReads;
  /** The larger ones that nobody has begun to read, with their sizes. */
  readonly #awaited = new LRUCache<string, number>({
    maxSize: Number.MAX_SAFE_INTEGER,
    sizeCalculation: (size): number => size,
    ttl: LOAD_PAUSE_MS,
  });

  constructor(parts: ReadParts, fetcher: Fetcher, wholeReads: WholeReads) {
    this.#parts = parts;
    this.#fetcher = fetcher;
    this.#wholeReads = wholeReads;
  }

  fetch(object: NamedVersion): ReadAheadOutcome {
    const { buffers, cache, traffic } = this.#parts;
    const isSmall = object.size <= SMALL_FILE_BYTES;
    if (!isSmall && isTable(object.version.key)) return 'needless';
    cache.touchAll(object);
    const missing = this.#fetcher.allMissingOf(object);
    if (missing.length === 0) return 'needless';
    if (traffic.inDebt || !buffers.hasRoom(missing.length, 'ahead')) return 'later';
    if (!isSmall) {
      if (object.size > this.#room()) return 'later';
      this.#awaited.set(object.id, object.size);
    }
    this.#fetcher.start(object, missing, { purpose: 'reader', need: 'waiting' });
    return 'started';
  }

  /** Such a file is not handed to the kernel, since only its reads show whether the guess was right. */
  isAwaited(object: NamedVersion): boolean {
    return this.#awaited.has(object.id);
  }

  /** Returns whether this is the first read of such a file, which pays for it wherever it falls. */
  noteRead(object: NamedVersion): boolean {
    const wasAwaited = this.#awaited.delete(object.id);
    if (wasAwaited) this.#wholeReads.pay(object.size);
    return wasAwaited;
  }

  forget(object: NamedVersion): void {
    this.#awaited.delete(object.id);
  }

  #room(): number {
    const { buffers, traffic } = this.#parts;
    const limit = Math.min(buffers.budget('background'), this.#wholeReads.mostAhead(performance.now()));
    this.#awaited.purgeStale();
    return withinTrafficLimit(limit, traffic.rate) - this.#awaited.calculatedSize;
  }
}
