import { KiB, MiB } from '../units.ts';
import { type SamplingAcrossFiles, SamplingInFile } from './sampling.ts';
import { Skips } from './skips.ts';
import { extend, SHORT_RUN_BYTES, type Stream } from './stream.ts';
import { TensorWalk } from './tensor-walk.ts';
import type { WholeReads } from './whole-reads.ts';

/** Enough for a loader that reads a file from many threads. */
const MAX_STREAMS = 32;
/** Two random reads of the kernel's largest size may touch by chance. A run longer than that is no chance. */
const PROOF_BYTES = 2 * MiB;
/** From the start of a file, one such read is enough. */
const PROOF_BYTES_FROM_START = 1 * MiB - 1;
/** Among this few streams, two large reads that meet off the grid are no chance either. Mapped shards start so. */
const FEW_STREAMS = 8;
const PROOF_BYTES_WITH_SEAM = 2 * MiB - 64 * KiB;
/** How far a read may land from a stream's end and still belong to it. */
const MIN_SLACK = 64 * KiB;
const MAX_SLACK = 16 * MiB;
/** Halved at each jump, so it lasts for six that lead nowhere. */
const MAX_CREDIT = 64 * MiB;
/** A large read at the start of a file or a shard is seldom the last. This saves its stream a round trip. */
const START_CREDIT = 3 * MiB;
/** A page, for rounding and a short header. */
const SHARD_SLACK = 4 * KiB;
/** How far the kernel's own read-ahead goes past a reader that stops at the end of its shard. */
const SHARD_OVERRUN = 2 * MiB;
/**
 * This many short runs, over this share of a file, show a loader that takes its tensors out of order. Several threads
 * need more, as their runs may be shards that have only begun.
 */
const SCATTERED_RUNS = { oneThread: 3, several: 5 } as const;
const SCATTERED_SHARE = 1 / 64;
/** Such a file is nearly always loaded whole, so its first jump is proof enough. Each further one costs a round trip. */
const MODEL_NAME = /\.safetensors$/i;
/** What `torch.save` writes. It may be a data set, so it takes more proof. */
const CHECKPOINT_NAME = /(\.(pt|pth|ckpt)|(^|\/)pytorch_model[^/]*\.bin)$/i;
/** Longer than a load waits for a peer and then the bucket. */
export const LOAD_PAUSE_MS: number = 10_000;

/** Its readers jump in order to skip the columns that they do not want. */
export function isTable(key: string): boolean {
  return /\.parquet$/i.test(key);
}

interface Setting {
  readonly hasReadStart: boolean;
  /** Whether the cache could keep all the wrong guesses in the file until they are wanted. */
  readonly fitsCache: boolean;
  readonly affordableSkip: (bytesLeft: number) => number;
  readonly acrossFiles: SamplingAcrossFiles;
  readonly wholeReads: WholeReads;
  /** Whether `wholeReads` has paid for fetching this file before it was opened. */
  readonly isPaidFor: boolean;
}

/** Tells the sequential streams in one file's reads from each other and from random reads. */
export class Streams {
  readonly fileSize: number;
  readonly #isModel: boolean;
  readonly #isTable: boolean;
  readonly #skips: Skips | undefined;
  readonly #sampling: SamplingInFile | undefined;
  readonly #acrossFiles: SamplingAcrossFiles | undefined;
  readonly #wholeReads: WholeReads | undefined;
  readonly #isPaidFor: boolean;
  readonly #walk: TensorWalk | undefined;
  /** By this load or an earlier one, since the kernel may keep those pages. */
  hasReadStart: boolean;
  /** Whether the latest read began a stream. */
  hasJumped = false;
  /** The most recently used last. */
  readonly #streams: Stream[] = [];
  #credit = 0;
  #runs = 0;
  #runBytes = 0;
  /** The one thread that has read the file. 0 once there were several, or an unknown one. */
  #threadId: number | undefined;

  constructor(fileSize: number, key: string, setting: Setting) {
    const { hasReadStart, fitsCache, affordableSkip, acrossFiles, wholeReads, isPaidFor } = setting;
    this.hasReadStart = hasReadStart;
    this.fileSize = fileSize;
    this.#isModel = MODEL_NAME.test(key);
    this.#isTable = isTable(key);
    this.#skips = this.#isTable ? undefined : new Skips(fileSize, affordableSkip);
    this.#sampling = this.#isTable || fitsCache ? undefined : new SamplingInFile();
    this.#walk = this.#isModel || CHECKPOINT_NAME.test(key) ? new TensorWalk(fileSize) : undefined;
    this.#acrossFiles = this.#isTable || this.#walk ? undefined : acrossFiles;
    this.#wholeReads = this.#isTable ? undefined : wholeReads;
    this.#isPaidFor = isPaidFor;
  }

  /** Whether a loader is working through the file in runs too short for each to get up to speed. */
  get isScattered(): boolean {
    if (this.#isTable) return false;
    return this.isLoadingModel || this.#hasManyShortRuns() || (this.#beginsToLoadModel() && this.#runsAreShort());
  }

  /** Whether that is so, and sure enough to evict for. */
  get isLoadingModel(): boolean {
    return this.#walk !== undefined && this.hasReadStart && (this.#walk.isUnderWay || this.#hasManyShortRuns());
  }

  /** Whether a further read would be another load's. A lone, unfinished stream may be a slow reader's. */
  isOver(now: number): boolean {
    const latest = this.#streams.at(-1);
    if (!latest || now - latest.readAt < LOAD_PAUSE_MS) return false;
    return this.#streams.length > 1 || latest.end >= this.fileSize;
  }

  /** Where a stream is likely to stop: at the start of the next long run that was read alongside it, or the file's end. */
  endOfShard(stream: Stream): number {
    const earliest = Math.max(stream.start + 1, stream.end - SHARD_OVERRUN);
    let nearest = this.fileSize;
    for (const { start, bytes, readAt } of this.#streams) {
      if (start >= earliest && start < nearest && bytes > SHORT_RUN_BYTES && readAt > stream.begunAt) nearest = start;
    }
    return Math.max(nearest, stream.end);
  }

  /** Records a read, and returns the stream that it belongs to. */
  follow(offset: number, length: number, threadId: number): Stream {
    this.#threadId = (this.#threadId ?? threadId) === threadId ? threadId : 0;
    const now = performance.now();
    const end = offset + length;
    const skimmer = this.#findSkimmer(offset, threadId);
    const known = skimmer ?? this.#find(offset, end);
    this.hasJumped = !known;
    this.#walk?.follow(offset, !known);
    const stream = known ?? this.#begin(offset, length, threadId, now);
    stream.threadId = threadId;
    const wasProved = stream.bytes > stream.proofBytes;
    if (known && this.#streams.length <= FEW_STREAMS && offset === stream.end && isLargeOffGrid(offset, length))
      stream.proofBytes = Math.min(stream.proofBytes, PROOF_BYTES_WITH_SEAM);
    const skipped = skimmer ? offset - stream.end : 0;
    if (skimmer) stream.skimsUntil = end + Math.max(skipped, MiB);
    stream.skipped += skipped;
    const fresh = skipped + Math.min(length, Math.max(0, end - stream.end));
    if (stream.start === 0 && stream.end < this.fileSize && end >= this.fileSize)
      this.#wholeReads?.note(this.fileSize, now);
    extend(stream, end, fresh, now);
    if (stream.bytes <= stream.proofBytes) return stream;
    if (!wasProved) {
      this.#runs++;
      this.#acrossFiles?.noteRun({ stream, file: this }, threadId);
    }
    this.#runBytes += wasProved ? fresh : stream.bytes;
    this.#credit = Math.min(this.#credit + fresh, MAX_CREDIT);
    return stream;
  }

  #hasManyShortRuns(): boolean {
    const runs = this.#threadId ? SCATTERED_RUNS.oneThread : SCATTERED_RUNS.several;
    return this.#runs >= runs && this.#runBytes >= this.fileSize * SCATTERED_SHARE && this.#runsAreShort();
  }

  #runsAreShort(): boolean {
    return this.#runBytes / Math.max(1, this.#runs) < SHORT_RUN_BYTES;
  }

  /** Whether one thread has read a model's header, and now reads at length in one of its first few other places. */
  #beginsToLoadModel(): boolean {
    const streams = this.#streams;
    if (!this.#isModel || !this.#threadId || streams.length > FEW_STREAMS) return false;
    const latest = streams.at(-1) as Stream;
    return latest.start > 0 && latest.bytes > MIN_SLACK && this.hasReadStart;
  }

  /** The latest stream, if this read skims on from it. */
  #findSkimmer(offset: number, threadId: number): Stream | undefined {
    const latest = this.#streams.at(-1);
    const gap = offset - (latest?.end ?? offset);
    return this.#skips?.follow(offset, Math.abs(gap) > MIN_SLACK ? gap : 0, threadId) ? latest : undefined;
  }

  /** The stream that a read continues, which becomes the most recently used. */
  #find(offset: number, end: number): Stream | undefined {
    const streams = this.#streams;
    for (let at = streams.length - 1; at >= 0; at--) {
      const stream = streams[at] as Stream;
      if (!continues(stream, offset, end)) continue;
      if (at < streams.length - 1) streams.push(...streams.splice(at, 1));
      return stream;
    }
    return undefined;
  }

  #begin(offset: number, length: number, threadId: number, now: number): Stream {
    this.hasReadStart ||= offset === 0;
    const usualBytes =
      this.#sampling?.follow(this.#streams, offset, threadId) ??
      (offset > 0 ? this.#acrossFiles?.sampleBytesOf(threadId) : undefined);
    if (this.#streams.length === MAX_STREAMS) this.#streams.shift();
    // A loader that jumps from tensor to tensor keeps its speed. Jumps that lead nowhere soon use the credit up.
    this.#credit = Math.floor(this.#credit / 2);
    const earned = length > MIN_SLACK && this.#credit >= MiB ? this.#credit : 0;
    const isStart = offset === 0 ? this.#startsFile(length, now) : this.#startsShard(offset, length);
    const credit = isStart ? Math.max(earned, START_CREDIT) : earned;
    const mayBeColumn = this.#isTable && offset > 0;
    const stream: Stream = {
      start: offset,
      end: offset,
      ahead: offset,
      loaded: offset,
      fetchedFrom: offset,
      bytes: 0,
      recentBytes: 0,
      readAt: now,
      skipped: 0,
      skimsUntil: 0,
      passedTo: offset,
      dueAt: 0,
      isInline: false,
      isSupplied: false,
      threadId,
      begunAt: now,
      credit: mayBeColumn ? 0 : credit,
      mayBeColumn,
      sampleBytes: usualBytes && (length > MIN_SLACK && usualBytes > PROOF_BYTES ? usualBytes : 0),
      proofBytes: offset === 0 ? PROOF_BYTES_FROM_START : PROOF_BYTES,
    };
    this.#streams.push(stream);
    return stream;
  }

  /** Whether a read at the start of the file is likely to be followed by many. */
  #startsFile(length: number, now: number): boolean {
    return (
      length > PROOF_BYTES_FROM_START || this.#isPaidFor || (this.#wholeReads?.affords(this.fileSize, now) ?? false)
    );
  }

  /** Whether an early, large read is for the page at which one of several equal parts of the file begins. */
  #startsShard(offset: number, length: number): boolean {
    // One thread that goes to such places is doing a binary search.
    if (this.#threadId || this.#streams.length >= FEW_STREAMS || !isLargeOffGrid(offset, length)) return false;
    // The kernel reads around a page fault.
    for (const place of [offset, offset + length / 2]) {
      for (let parts = 2; parts <= FEW_STREAMS; parts++) {
        const part = this.fileSize / parts;
        if (Math.abs(place - Math.round(place / part) * part) <= SHARD_SLACK) return true;
      }
    }
    return false;
  }
}

function continues(stream: Stream, offset: number, end: number): boolean {
  const slack = Math.min(MAX_SLACK, MIN_SLACK + (stream.bytes - stream.skipped) / 2);
  return offset <= stream.end + slack && end >= stream.end - slack + MIN_SLACK;
}

/** Large random reads mostly lie on a grid, where they meet by chance. A split read's tail is off it, but small. */
function isLargeOffGrid(offset: number, length: number): boolean {
  return offset % MiB !== 0 && length > MiB - MIN_SLACK;
}
