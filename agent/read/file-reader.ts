import { LRUCache } from 'lru-cache';
import type { BackingFile } from '../cache/handover.ts';
import type { ObjectVersion } from '../object-version.ts';
import type { NamedVersion } from './buffered-block.ts';
import type { FetchPlan } from './fetch-run.ts';
import type { Fetcher } from './fetcher.ts';
import type { FilesAhead } from './files-ahead.ts';
import type { ReadAhead } from './read-ahead.ts';
import type { ReadParts } from './read-parts.ts';
import type { Piece, ReadPath, Want } from './read-path.ts';
import type { Source } from './stats.ts';
import {
  type Caller,
  type FileReader,
  type Lease,
  type PrefetchOutcome,
  type ReadAheadOutcome,
  SMALL_FILE_BYTES,
  type WholeFetchOutcome,
} from './types.ts';
import { WholeFetch } from './whole-fetch.ts';

/** A file that the tiers did not keep whole would otherwise be fetched again at each open, to no end. */
const INCOMPLETE_FILES = { max: 1024, ttl: 300_000 };
const SLOWEST_FIRST: readonly Source[] = ['bucket', 'peer', 'disk', 'memory'];

/** The read path as the mounts on this node use it. */
export class LocalReader implements FileReader {
  readonly #parts: ReadParts;
  readonly #path: ReadPath;
  readonly #fetcher: Fetcher;
  readonly #readAhead: ReadAhead;
  readonly #filesAhead: FilesAhead;
  readonly #incomplete = new LRUCache<string, true>(INCOMPLETE_FILES);

  constructor(parts: ReadParts, path: ReadPath, fetcher: Fetcher, readAhead: ReadAhead, filesAhead: FilesAhead) {
    this.#parts = parts;
    this.#path = path;
    this.#fetcher = fetcher;
    this.#readAhead = readAhead;
    this.#filesAhead = filesAhead;
  }

  get fillsCpus(): boolean {
    return this.#fetcher.fillsCpus;
  }

  get blocksAhead(): number {
    const { buffers } = this.#parts;
    return buffers.budget('ahead') / buffers.blockSize;
  }

  read(version: ObjectVersion, offset: number, length: number, caller: Caller): Lease | Promise<Lease> {
    const startedAt = performance.now();
    const object = this.#path.name(version);
    const end = Math.min(object.size, offset + length);
    if (end <= offset) return this.#path.lease([], false);
    const isInline = this.#readAhead.follow(object, offset, end - offset, caller, this.#filesAhead.noteRead(object));
    const want: Want = { object, offset, end, purpose: 'reader', mayWaitForPeers: true, isInline };
    const requested = this.#path.request(want);
    if (Array.isArray(requested) && requested.every(({ ready }) => ready === true))
      return this.#lease(want, requested, startedAt);
    return this.#whenReady(want, requested).then((pieces) => this.#lease(want, pieces, startedAt));
  }

  async openBacking(version: ObjectVersion): Promise<BackingFile | undefined> {
    const object = this.#path.name(version);
    const file = this.#filesAhead.isAwaited(object) ? undefined : await this.#parts.cache.openBacking(object);
    if (file) this.#noteHandover(object);
    return file;
  }

  openBackingNow(version: ObjectVersion): BackingFile | undefined {
    const object = this.#path.name(version);
    const file = this.#filesAhead.isAwaited(object) ? undefined : this.#parts.cache.openBackingNow(object);
    if (file) this.#noteHandover(object);
    return file;
  }

  async confirmByReading(version: ObjectVersion): Promise<boolean> {
    const { buffers } = this.#parts;
    const object = this.#path.name(version);
    if (object.size === 0 || object.size > SMALL_FILE_BYTES || !this.keeps(version)) return false;
    const indexes = buffers.indexesOf(0, object.size);
    if (this.#fetcher.missingOf(object, indexes).length < indexes.length) return false;
    if (!buffers.hasRoom(indexes.length, 'reader')) return false;
    this.#fetcher.start(object, indexes, { purpose: 'reader', need: 'waiting' });
    const block = this.#fetcher.find(object, 0);
    await block?.arrival.promise.catch(() => undefined);
    return block?.confirmed ?? false;
  }

  async fetchWhole(version: ObjectVersion, isWanted: () => boolean): Promise<WholeFetchOutcome> {
    const { cache } = this.#parts;
    const object = this.#path.name(version);
    this.#filesAhead.forget(object);
    if (!cache.couldComplete(object) || (this.#incomplete.has(object.id) && !cache.hasFreeRoom(object.size)))
      return 'done';
    const outcome = await new WholeFetch(this.#parts, this.#fetcher, object, isWanted).run();
    if (outcome === 'lost') this.#incomplete.set(object.id, true);
    return outcome;
  }

  keeps(version: ObjectVersion): boolean {
    return this.#parts.cluster().keeps(version, 0);
  }

  lacks(version: ObjectVersion): boolean {
    return this.#fetcher.allMissingOf(this.#path.name(version)).length > 0;
  }

  async prefetch(version: ObjectVersion): Promise<PrefetchOutcome> {
    const { buffers, cache, traffic } = this.#parts;
    const object = this.#path.name(version);
    const missing = this.#fetcher.allMissingOf(object);
    if (missing.length === 0) return 'done';
    if (!cache.hasFreeRoom(object.size)) return 'full';
    if (traffic.inDebt || !buffers.hasRoom(missing.length, 'background')) return 'busy';
    const plan: FetchPlan = { purpose: 'reader', need: 'guess' };
    this.#fetcher.start(object, missing, plan);
    const blocks = missing.map((index) => this.#fetcher.find(object, index));
    // Until they are stored, or a slow tier would let these fetches use up the buffers.
    await Promise.allSettled(blocks.map((block) => block?.storing));
    if (blocks.some((block) => block?.state === 'failed')) return 'failed';
    return blocks.some((block) => block?.stored === false) ? 'full' : 'done';
  }

  readAhead(version: ObjectVersion): ReadAheadOutcome {
    return this.#filesAhead.fetch(this.#path.name(version));
  }

  #noteHandover(object: NamedVersion): void {
    this.#readAhead.noteHandover(object);
    // No read will come for its buffer, and reusing few buffers is quicker than touching all.
    if (object.size <= SMALL_FILE_BYTES) this.#fetcher.forget(object);
  }

  #lease({ offset, end }: Want, pieces: readonly Piece[], startedAt: number): Lease {
    const source = SLOWEST_FIRST.find((slowest) => pieces.some((piece) => piece.source === slowest)) ?? 'memory';
    this.#parts.stats.recordRead(source, end - offset, (performance.now() - startedAt) / 1000);
    return this.#path.lease(pieces, source === 'bucket');
  }

  async #whenReady(want: Want, requested: Piece[] | Promise<Piece[]>): Promise<Piece[]> {
    let pieces = await requested;
    while (!(await this.#allReady(pieces))) pieces = await this.#path.request(want);
    return pieces;
  }

  /** Gives the pieces up unless all of them are good. */
  async #allReady(pieces: readonly Piece[]): Promise<boolean> {
    let good = false;
    try {
      good = !(await Promise.all(pieces.map(({ ready }) => ready))).includes(false);
      return good;
    } finally {
      if (!good) this.#path.abandon(pieces);
    }
  }
}
