import { LRUCache } from 'lru-cache';
import { MiB, STRIPE_SIZE } from '../units.ts';
import { HUGE_PAGE } from '../workers/memory-advice.ts';
import { Activity } from './activity.ts';
import type { NamedVersion } from './buffered-block.ts';
import { CheckAhead } from './check-ahead.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';
import { SamplingAcrossFiles } from './sampling.ts';
import { createVouchers, ScatteredRecords } from './scattered-records.ts';
import { affordableSkip, MAX_SKIP } from './skips.ts';
import { bytesIn, type Stream, warmWindow, windowOf, withinTrafficLimit } from './stream.ts';
import { isTable, Streams } from './streams.ts';
import { Sweep } from './sweep.ts';
import type { Caller } from './types.ts';
import { UnreadGuesses } from './unread-guesses.ts';
import type { WholeReads } from './whole-reads.ts';

/** Files whose streams are remembered. */
const MAX_FILES = 1024;
/** Requests grow with the window, but none crosses a stripe. */
const MAX_REQUEST_BYTES = STRIPE_SIZE;
/** In a smaller window, such a request would be made only once its reader is about to wait for it. */
const MIN_LONGEST_WINDOW = 1.5 * MAX_REQUEST_BYTES;
/** A lone stream's request is this many times smaller than its distance from the reader. */
const PARTS_NEARBY = 4;
/** A worker with long bursts stays on one CPU, out of the reader's way. A disk must answer each within its deadline. */
const MAX_BURST_BYTES = { memory: 32 * MiB, disk: 4 * MiB } as const;
const MIN_BURST_BYTES = 1 * MiB;
/** A burst is at most this many times what its stream has read. */
const BURST_GROWTH = 1 / 4;
/** A reader that began at the start of a file is likely to go on, and in memory a wrong guess costs little. */
const EAGER_BURST_GROWTH = 4;
/** A stream of cached blocks needs no more attention than this. */
const LOOKS_A_BURST = 4;
/** A fast stream uses up this much of a full window before it is topped up. Requests made together cost far less CPU. */
const TOP_UP_SHARE = 1 / 3;
/** A larger batch saves no more, and leaves too little of a large window under way to hide the bucket's delay. */
const MAX_TOP_UP_BYTES = 3 * MAX_REQUEST_BYTES;
const MAX_TOP_UP_MS = 100;

/** Cheaper than `queueMicrotask`, which Node wraps in a resource. */
const NOW: Promise<void> = Promise.resolve();

/** How one file is being read. */
interface Reading {
  readonly object: NamedVersion;
  readonly streams: Streams;
  readonly records: ScatteredRecords | undefined;
  sweep: Sweep | undefined;
}

/** Fetches ahead of sequential readers. The streams that are active share one budget. */
export class ReadAhead {
  readonly #parts: ReadParts;
  readonly #fetcher: Fetcher;
  readonly #files = new LRUCache<string, Reading>({ max: MAX_FILES });
  readonly #activity = new Activity();
  readonly #unread = new UnreadGuesses();
  readonly #acrossFiles = new SamplingAcrossFiles();
  readonly #vouchers = createVouchers();
  readonly #wholeReads: WholeReads;
  readonly #checkAhead: CheckAhead;

  constructor(parts: ReadParts, fetcher: Fetcher, wholeReads: WholeReads) {
    this.#parts = parts;
    this.#fetcher = fetcher;
    this.#wholeReads = wholeReads;
    this.#checkAhead = new CheckAhead(parts.buffers, fetcher);
  }

  /**
   * Notes a read. What follows from it starts after this turn's replies, since their readers are waiting. Returns
   * whether to serve it on this thread: the kernel reads ahead of a lone reader, and a worker would only take its CPU.
   */
  follow(
    object: NamedVersion,
    offset: number,
    length: number,
    { isDirect, threadId }: Caller,
    isPaidFor: boolean,
  ): boolean {
    if (object.size <= this.#parts.buffers.blockSize) return false;
    const known = this.#files.get(object.id);
    const goesOn = known && !isPaidFor && !known.streams.isOver(performance.now());
    const reading = goesOn ? known : this.#begin(object, known, isPaidFor);
    const stream = reading.streams.follow(offset, length, threadId);
    if (reading.records && stream.bytes <= stream.proofBytes) {
      const missing = this.#fetcher.missingOf(object, this.#parts.buffers.indexesOf(offset, offset + length));
      reading.records.follow(threadId, reading.streams.hasJumped, length, missing.length);
    }
    this.#activity.noteRead(stream, threadId);
    this.#unread.subtract(object.id, length);
    if (stream.end < stream.skimsUntil) this.#passOver(object, stream, offset);
    if (stream.end < stream.fetchedFrom && this.#fetcher.readersAreFetching) this.#goBackIfEvicted(object, stream);
    stream.isInline = !isDirect && this.#activity.isOnlyThread(stream);
    if (stream.end >= stream.dueAt) {
      stream.dueAt = Number.POSITIVE_INFINITY;
      void NOW.then(() => this.#readAhead(reading, stream));
    }
    return stream.isInline;
  }

  /** The kernel will read the file by itself, so what was fetched on a guess counts as read. */
  noteHandover(object: NamedVersion): void {
    this.#unread.forget(object.id);
  }

  /** Takes the file's next read for its first. */
  forget(object: NamedVersion): void {
    this.#files.peek(object.id)?.sweep?.pause();
    this.#files.delete(object.id);
    this.#unread.forget(object.id);
  }

  #begin(object: NamedVersion, earlier: Reading | undefined, isPaidFor: boolean): Reading {
    const { buffers, cache, cluster } = this.#parts;
    const streams = new Streams(object.size, object.version.key, {
      hasReadStart: earlier?.streams.hasReadStart ?? false,
      fitsCache: object.size <= cache.capacity() * Math.max(1, cluster().members().length),
      affordableSkip: (bytesLeft): number => affordableSkip(this.#parts, bytesLeft),
      acrossFiles: this.#acrossFiles,
      wholeReads: this.#wholeReads,
      isPaidFor,
    });
    const records = isTable(object.version.key)
      ? undefined
      : new ScatteredRecords(object.size, buffers.blockSize, this.#vouchers);
    const reading = { object, streams, records, sweep: undefined };
    this.#files.set(object.id, reading);
    return reading;
  }

  /** Blocks that were at hand when read-ahead passed them may have gone since. The reader would wait for each in turn. */
  #goBackIfEvicted(object: NamedVersion, stream: Stream): void {
    const next = Math.floor(stream.end / this.#parts.buffers.blockSize);
    if (this.#fetcher.missingOf(object, [next]).length === 0) return;
    stream.ahead = stream.end;
    stream.fetchedFrom = stream.end;
    if (Number.isFinite(stream.dueAt)) stream.dueAt = 0;
  }

  /** What a reader has skipped would otherwise keep its buffers, waiting for it, and so hold up read-ahead. */
  #passOver(object: NamedVersion, stream: Stream, offset: number): void {
    const { buffers } = this.#parts;
    const blockStart = offset - (offset % buffers.blockSize);
    for (const index of buffers.indexesOf(Math.max(stream.passedTo, offset - 2 * MAX_SKIP), blockStart)) {
      const block = this.#fetcher.find(object, index);
      if (!block?.unreadBytes) continue;
      block.unreadBytes = 0;
      // An idle slot is valued anew when it is released.
      buffers.retain(block.slot);
      buffers.release(block.slot);
    }
    stream.passedTo = blockStart;
  }

  #readAhead(reading: Reading, stream: Stream): void {
    const { buffers, cache, cluster, traffic } = this.#parts;
    const { object, streams, records } = reading;
    stream.dueAt = 0;
    if (streams.isScattered) this.#sweepOf(reading).keepGoing(streams.isLoadingModel);
    // A tier that keeps its data would refuse the guesses, and records come too slowly to use them from the buffers.
    else if (records?.areBeingRead) this.#sweepOf(reading).keepGoing(records.isVouchedFor && !cache.keepsData, records);
    const wanted = windowOf(stream, cache.isEnabled, this.#activity.isOnlyStream(stream));
    if (wanted === 0) return;
    if (stream.ahead === 0) cache.touchAll(object);
    const share = this.#activity.claim(stream, buffers.budget('ahead'));
    const useful = this.#fetcher.usesBucket ? wanted : Math.min(wanted, warmWindow(cluster().members().length));
    const window = Math.min(useful, withinTrafficLimit(share, traffic.rate));
    const limit = Math.min(object.size, Math.ceil(streams.endOfShard(stream) / buffers.blockSize) * buffers.blockSize);
    const isFull = this.#advance(object, stream, Math.max(window, buffers.blockSize), limit);
    stream.isSupplied = stream.ahead >= limit;
    const lead = Math.min(window, stream.ahead - stream.end);
    const topUp = Math.min(lead * TOP_UP_SHARE, MAX_TOP_UP_BYTES, bytesIn(stream, MAX_TOP_UP_MS));
    // A window that is still growing is looked at on every read.
    if (isFull && window < wanted && stream.fetchedFrom <= stream.end) stream.dueAt = stream.end + topUp;
    else if (stream.end >= stream.skimsUntil) this.#loadCached(object, stream, window, limit);
  }

  #sweepOf(reading: Reading): Sweep {
    reading.sweep ??= new Sweep(this.#parts, this.#fetcher, this.#unread, reading.object);
    return reading.sweep;
  }

  /** Keeps one to two bursts of cached blocks read and checked. They grow with the stream, as it may stop at any time. */
  #loadCached(object: NamedVersion, stream: Stream, window: number, limit: number): void {
    const { buffers, cache } = this.#parts;
    const start = Math.max(stream.loaded, Math.ceil(stream.end / buffers.blockSize) * buffers.blockSize);
    const next = start / buffers.blockSize;
    const tier = cache.find(object, next);
    if (stream.isInline && tier?.kind === 'memory') {
      this.#checkAhead.check(object, next, tier);
      return;
    }
    const growth = stream.start === 0 && tier?.kind === 'memory' ? EAGER_BURST_GROWTH : BURST_GROWTH;
    const burst = Math.min(MAX_BURST_BYTES[tier?.kind ?? 'disk'], stream.bytes * growth, window / 2);
    if (burst < MIN_BURST_BYTES) return;
    if (tier) stream.dueAt = stream.end + burst / LOOKS_A_BURST;
    if (start - stream.end > burst) return;
    // Ends between huge pages, which can be mapped only whole.
    const end = Math.ceil((start + burst) / HUGE_PAGE) * HUGE_PAGE;
    const indexes = buffers.indexesOf(start, Math.min(limit, end));
    stream.loaded = start + indexes.length * buffers.blockSize;
    const unloaded = indexes.filter((index) => !this.#fetcher.find(object, index));
    for (const [holder, held] of Map.groupBy(unloaded, (index) => cache.find(object, index))) {
      if (holder && buffers.hasRoom(held.length, 'ahead')) void this.#fetcher.load(object, held, holder, stream, false);
    }
  }

  /** Returns whether it got to the end of the window, or to the offset `limit`. */
  #advance(object: NamedVersion, stream: Stream, window: number, limit: number): boolean {
    const { buffers, cache, traffic } = this.#parts;
    stream.ahead = Math.max(stream.ahead, stream.end);
    // While this stream waits for a long request, the CPUs have other readers to serve.
    const takesLongest = this.#fetcher.fillsCpus && this.#activity.hasCompany(stream) && window >= MIN_LONGEST_WINDOW;
    while (stream.ahead < limit) {
      if (traffic.inDebt) return false;
      const step = Math.max(buffers.blockSize, takesLongest ? MAX_REQUEST_BYTES : this.#requestBytes(stream));
      const end = Math.min(limit, (Math.floor(stream.ahead / step) + 1) * step);
      if (end > stream.end + window) break;
      const indexes = buffers.indexesOf(stream.ahead, end);
      const missing = this.#fetcher.missingOf(object, indexes);
      if (!buffers.hasRoom(missing.length, 'ahead')) return false;
      if (missing.length * buffers.blockSize < end - stream.ahead) stream.fetchedFrom = end;
      // Storing what is fetched could otherwise evict these just before their reader comes.
      if (missing.length < indexes.length && this.#fetcher.readersAreFetching) {
        for (const index of indexes) cache.touch(object, index);
      }
      if (missing.length > 0) this.#fetcher.start(object, missing, { purpose: 'reader', need: 'waiting' });
      stream.ahead = end;
    }
    return true;
  }

  /** One connection is slow, so what the reader needs soonest is split among the most. Other streams add theirs. */
  #requestBytes({ ahead, end }: Stream): number {
    const parts = Math.max(1, PARTS_NEARBY / this.#activity.streamCount);
    return 2 ** Math.floor(Math.log2(Math.min(Math.max(1, (ahead - end) / parts), MAX_REQUEST_BYTES)));
  }
}
