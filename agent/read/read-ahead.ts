import { LRUCache } from 'lru-cache';
import { MiB } from '../units.ts';
import { HUGE_PAGE } from '../workers/memory-advice.ts';
import type { NamedVersion } from './buffered-block.ts';
import { PEER_WAIT_MS } from './fetch-run.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';
import type { ReadPath } from './read-path.ts';
import { bytesIn, type Stream, Streams, warmWindow, windowOf } from './streams.ts';
import type { Caller } from './types.ts';

/** Files whose streams are remembered. */
const MAX_FILES = 1024;
/** A stream that has not read for this long gives up its share of the budget. */
const ACTIVE_MS = 250;
/** Longer than a read waits for peers, or readers stuck behind a stream's read-ahead would seem to have left. */
const ALONE_AFTER_MS = PEER_WAIT_MS + 2000;
/** Other readers that come less often than this leave the main thread time to spare. */
const INLINE_AFTER_MS = 20;
/** Requests grow to this size with the window. */
const MAX_REQUEST_BYTES = 8 * MiB;
/** In a smaller window, such a request would be made only once its reader is about to wait for it. */
const MIN_LONGEST_WINDOW = 1.5 * MAX_REQUEST_BYTES;
/** A lone stream's request is this many times smaller than its distance from the reader. */
const PARTS_NEARBY = 4;
/** Smaller, since the reader may jump to the end of one and have to wait for it all. */
const SWEEP_REQUEST_BYTES = 4 * MiB;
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
const MAX_TOP_UP_MS = 100;
/** Under a traffic limit, read-ahead runs this far ahead in time, so that it cannot hold other readers up for long. */
const MAX_SECONDS_AHEAD = 0.5;

/** Cheaper than `queueMicrotask`, which Node wraps in a resource. */
const NOW: Promise<void> = Promise.resolve();

/** Fetches ahead of sequential readers. The streams that are active share one budget equally. */
export class ReadAhead {
  readonly #parts: ReadParts;
  readonly #path: ReadPath;
  readonly #fetcher: Fetcher;
  readonly #files = new LRUCache<string, Streams>({ max: MAX_FILES });
  /** When each stream last read, oldest first. */
  readonly #active = new Map<Stream, number>();
  #latest: Stream | undefined;
  /** When a stream other than the latest last read. */
  #otherReadAt = Number.NEGATIVE_INFINITY;
  #latestThreadId = 0;
  /** The same for another thread's stream. A loader that jumps between tensors is still one reader. */
  #otherReaderAt = Number.NEGATIVE_INFINITY;

  constructor(parts: ReadParts, path: ReadPath, fetcher: Fetcher) {
    this.#parts = parts;
    this.#path = path;
    this.#fetcher = fetcher;
  }

  /**
   * Notes a read. What follows from it starts after this turn's replies, since their readers are waiting. Returns
   * whether to serve it on this thread: the kernel reads ahead of a lone reader, and a worker would only take its CPU.
   */
  follow(object: NamedVersion, offset: number, length: number, { isDirect, threadId }: Caller): boolean {
    if (object.size <= this.#parts.buffers.blockSize) return false;
    let streams = this.#files.get(object.id);
    if (!streams) {
      streams = new Streams();
      this.#files.set(object.id, streams);
    }
    const stream = streams.follow(offset, length);
    if (this.#latest && this.#latest !== stream) {
      this.#otherReadAt = this.#latest.readAt;
      if (threadId === 0 || threadId !== this.#latestThreadId) this.#otherReaderAt = this.#latest.readAt;
    }
    this.#latest = stream;
    this.#latestThreadId = threadId;
    stream.isInline = !isDirect && stream.readAt - this.#otherReaderAt > INLINE_AFTER_MS;
    if (stream.end >= stream.dueAt) {
      stream.dueAt = Number.POSITIVE_INFINITY;
      void NOW.then(() => this.#readAhead(object, streams, stream));
    }
    return stream.isInline;
  }

  #readAhead(object: NamedVersion, streams: Streams, stream: Stream): void {
    const { buffers, cache, cluster, traffic } = this.#parts;
    stream.dueAt = 0;
    if (streams.isScattered(object.size)) this.#sweep(object, streams);
    const wanted = windowOf(stream, cache.isEnabled, this.#msAlone(stream) > ALONE_AFTER_MS);
    if (wanted === 0) return;
    const share = buffers.budget('ahead') / this.#countActive(stream);
    const useful = this.#fetcher.usesBucket ? wanted : Math.min(wanted, warmWindow(cluster().members().length));
    const window = Math.min(useful, share, traffic.rate * MAX_SECONDS_AHEAD || share);
    const isFull = this.#advance(object, stream, Math.max(window, buffers.blockSize));
    const topUp = Math.min(Math.min(window, stream.ahead - stream.end) * TOP_UP_SHARE, bytesIn(stream, MAX_TOP_UP_MS));
    // A window that is still growing is looked at on every read.
    if (isFull && window < wanted && stream.fetchedFrom <= stream.end) stream.dueAt = stream.end + topUp;
    else this.#loadCached(object, streams, stream, window);
  }

  /** Fetches the rest of the file if it fits in free room. Each read moves it on, so it stops when the reader does. */
  #sweep(object: NamedVersion, streams: Streams): void {
    const { buffers, cache, traffic } = this.#parts;
    streams.swept ??= cache.hasFreeRoom(object.size - cache.heldBytes(object)) ? 0 : object.size;
    while (streams.swept < object.size && !traffic.inDebt) {
      const end: number = Math.min(object.size, streams.swept + Math.max(SWEEP_REQUEST_BYTES, buffers.blockSize));
      const missing = this.#missing(object, streams.swept, end);
      if (!buffers.hasRoom(missing.length, 'background')) return;
      this.#fetcher.start(object, missing, { purpose: 'reader', need: 'guess' });
      streams.swept = end;
    }
  }

  #missing(object: NamedVersion, offset: number, end: number): number[] {
    return this.#fetcher.missingOf(object, this.#path.indexesOf(offset, end));
  }

  /** Keeps one to two bursts of cached blocks read and checked. They grow with the stream, as it may stop at any time. */
  #loadCached(object: NamedVersion, streams: Streams, stream: Stream, window: number): void {
    const { buffers, cache } = this.#parts;
    const start = Math.max(stream.loaded, Math.ceil(stream.end / buffers.blockSize) * buffers.blockSize);
    const tier = cache.find(object, start / buffers.blockSize);
    if (stream.isInline && tier?.kind === 'memory') return;
    const growth = stream.start === 0 && tier?.kind === 'memory' ? EAGER_BURST_GROWTH : BURST_GROWTH;
    const burst = Math.min(MAX_BURST_BYTES[tier?.kind ?? 'disk'], stream.bytes * growth, window / 2);
    if (burst < MIN_BURST_BYTES) return;
    if (tier) stream.dueAt = stream.end + burst / LOOKS_A_BURST;
    if (start - stream.end > burst) return;
    // Ends between huge pages, which can be mapped only whole.
    const end = Math.ceil((start + burst) / HUGE_PAGE) * HUGE_PAGE;
    const indexes = this.#path.indexesOf(start, Math.min(object.size, streams.nextShard(stream), end));
    stream.loaded = start + indexes.length * buffers.blockSize;
    const unloaded = indexes.filter((index) => !this.#fetcher.find(object, index));
    for (const [holder, held] of Map.groupBy(unloaded, (index) => cache.find(object, index))) {
      if (holder && buffers.hasRoom(held.length, 'ahead')) void this.#fetcher.load(object, held, holder, stream);
    }
  }

  /** Returns whether it got to the end of the window or the file. */
  #advance(object: NamedVersion, stream: Stream, window: number): boolean {
    const { buffers, traffic } = this.#parts;
    stream.ahead = Math.max(stream.ahead, stream.end);
    // While this stream waits for a long request, the CPUs have other readers to serve.
    const takesLongest =
      this.#fetcher.fillsCpus && this.#otherReaderAt > stream.begunAt && window >= MIN_LONGEST_WINDOW;
    while (stream.ahead < object.size) {
      if (traffic.inDebt) return false;
      const step = Math.max(buffers.blockSize, takesLongest ? MAX_REQUEST_BYTES : this.#requestBytes(stream));
      const end = Math.min(object.size, (Math.floor(stream.ahead / step) + 1) * step);
      if (end > stream.end + window) break;
      const missing = this.#missing(object, stream.ahead, end);
      if (!buffers.hasRoom(missing.length, 'ahead')) return false;
      if (missing.length * buffers.blockSize < end - stream.ahead) stream.fetchedFrom = end;
      if (missing.length > 0) this.#fetcher.start(object, missing, { purpose: 'reader', need: 'waiting' });
      stream.ahead = end;
    }
    return true;
  }

  /** One connection is slow, so what the reader needs soonest is split among the most. Other streams add theirs. */
  #requestBytes({ ahead, end }: Stream): number {
    const parts = Math.max(1, PARTS_NEARBY / this.#active.size);
    return 2 ** Math.floor(Math.log2(Math.min(Math.max(1, (ahead - end) / parts), MAX_REQUEST_BYTES)));
  }

  #msAlone(stream: Stream): number {
    return stream === this.#latest ? stream.readAt - this.#otherReadAt : 0;
  }

  #countActive(current: Stream): number {
    const now = performance.now();
    this.#active.delete(current);
    this.#active.set(current, now);
    for (const [stream, readAt] of this.#active) {
      if (now - readAt < ACTIVE_MS) break;
      this.#active.delete(stream);
    }
    return this.#active.size;
  }
}
