import { MiB, STRIPE_SIZE } from '../units.ts';

/** The window is this many times what the stream has read, which fills a fast link within three round trips. */
const GROWTH = 8;
/** A reader of one column then fetches about twice what it wants. */
const COLUMN_GROWTH = 1;
/** Read-ahead covers at most this much of a stream's time. On a slow link, more would only queue before other reads. */
const MAX_AHEAD_MS = 3000;
/** Under a traffic limit, read-ahead runs this far ahead in time, so that it cannot hold other readers up for long. */
const MAX_SECONDS_AHEAD = 0.5;
/** A lone stream delays nobody. It needs several stripes under way to keep a chain of relaying peers full. */
const LONE_WINDOW = 64 * MiB;
export const SHORT_RUN_BYTES: number = 32 * MiB;

/** A run of reads that moves forward through a file. */
export interface Stream {
  readonly start: number;
  /** How far it has read, and how far fetches and tier reads have been started for it. */
  end: number;
  ahead: number;
  loaded: number;
  /** From here up to `ahead`, no block was at hand, so all are being fetched. */
  fetchedFrom: number;
  /** New bytes that it has read. Repeated ones do not count, and skipped ones only while it skims. */
  bytes: number;
  /** The same, fading over `MAX_AHEAD_MS`, as of `readAt`. */
  recentBytes: number;
  readAt: number;
  /** The part of `bytes` that it skipped. */
  skipped: number;
  /** It counts as skimming until `end` is here. */
  skimsUntil: number;
  /** Its reader has no more use for the blocks before this. */
  passedTo: number;
  /** Read-ahead next acts once `end` is here. Infinite while it is about to. */
  dueAt: number;
  /** Whether its latest read was to be served on the main thread. */
  isInline: boolean;
  /** Whether `ahead` has reached the place where it is likely to stop. */
  isSupplied: boolean;
  /** The thread that read it last. 0 if that is unknown, or has left it. */
  threadId: number;
  readonly begunAt: number;
  proofBytes: number;
  /** What it is trusted with from its first read: mostly what the file's earlier streams had proved. */
  readonly credit: number;
  /** Whether it began within a table, where short runs stop at the end of a column. */
  readonly mayBeColumn: boolean;
  /** Set if it is probably one of many random samples: how much of it to fetch from its first read. */
  readonly sampleBytes: number | undefined;
}

/** What is left after `ms` of a count of recent reads, which comes to what their pace fills in `MAX_AHEAD_MS`. */
export function faded(count: number, ms: number): number {
  return count * Math.exp(-ms / MAX_AHEAD_MS);
}

/** Moves a stream on to `end`, with `fresh` bytes to its count. */
export function extend(stream: Stream, end: number, fresh: number, now: number): void {
  stream.bytes += fresh;
  stream.recentBytes = faded(stream.recentBytes, now - stream.readAt) + fresh;
  stream.readAt = now;
  stream.end = Math.max(stream.end, end);
}

/** What a stream would read in `ms` at its recent pace. */
export function bytesIn({ recentBytes, begunAt, readAt }: Stream, ms: number): number {
  // A young stream's count has had less time to build up.
  return (recentBytes / Math.max(1e-9, -Math.expm1((begunAt - readAt) / MAX_AHEAD_MS))) * (ms / MAX_AHEAD_MS);
}

/** How far to read ahead of a stream. Credit counts only where a wrong guess is kept for later. */
export function windowOf(stream: Stream, useCredit: boolean, isAlone: boolean): number {
  const proved = stream.bytes > stream.proofBytes ? stream.bytes : 0;
  const growth = stream.mayBeColumn && stream.bytes < SHORT_RUN_BYTES ? COLUMN_GROWTH : GROWTH;
  const paced = bytesIn(stream, MAX_AHEAD_MS);
  // A sample gets the rest of the usual length, and past that as much again as it has overrun.
  const trusted =
    stream.sampleBytes === undefined
      ? growth * (proved + (useCredit ? stream.credit : 0))
      : Math.max(stream.sampleBytes - stream.bytes, proved - stream.sampleBytes);
  return Math.min(Math.max(paced, isAlone ? LONE_WINDOW : 0), trusted);
}

/** As much of a window as a traffic limit allows. A rate of 0 is no limit. */
export function withinTrafficLimit(window: number, rate: number): number {
  return Math.min(window, rate * MAX_SECONDS_AHEAD || window);
}

/** The most that helps while caches have all the data: a stripe from each member. More would only use colder memory. */
export function warmWindow(members: number): number {
  return Math.max(LONE_WINDOW, members * STRIPE_SIZE);
}
