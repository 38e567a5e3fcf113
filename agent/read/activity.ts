import { PEER_WAIT_MS } from './fetch-run.ts';
import type { Stream } from './stream.ts';

/** A stream that has not read for this long gives up its share of the budget. */
export const ACTIVE_MS = 250;
/** Longer than a read waits for peers, or readers stuck behind a stream's read-ahead would seem to have left. */
const ALONE_AFTER_MS = PEER_WAIT_MS + 2000;
/** Other threads that read less often than this leave the main thread time to spare. */
const LONE_THREAD_MS = 20;

/** Who else is reading on this node, in any file. A loader that jumps between tensors is many streams, but one thread. */
export class Activity {
  /** The active streams that have a window. */
  readonly #claimants = new Set<Stream>();
  #latest: Stream | undefined;
  #latestThreadId = 0;
  /** When a stream other than the latest last read, and when one on another thread did. */
  #otherStreamAt = Number.NEGATIVE_INFINITY;
  #otherThreadAt = Number.NEGATIVE_INFINITY;

  /** As of the last claim. */
  get streamCount(): number {
    return this.#claimants.size;
  }

  /** A `threadId` of 0 is unknown, and counts as another thread for each stream. */
  noteRead(stream: Stream, threadId: number): void {
    if (this.#latest && this.#latest !== stream) {
      this.#otherStreamAt = this.#latest.readAt;
      if (threadId === 0 || threadId !== this.#latestThreadId) this.#otherThreadAt = this.#latest.readAt;
    }
    this.#latest = stream;
    this.#latestThreadId = threadId;
  }

  /** Whether it has long been the only stream, so that a deep queue of its requests would delay nobody. */
  isOnlyStream(stream: Stream): boolean {
    return stream === this.#latest && stream.readAt - this.#otherStreamAt > ALONE_AFTER_MS;
  }

  /** Whether no other thread read just before it. */
  isOnlyThread({ readAt }: Stream): boolean {
    return readAt - this.#otherThreadAt > LONE_THREAD_MS;
  }

  /** Whether another thread is still active, though it may be waiting for data. */
  hasCompany({ readAt }: Stream): boolean {
    return readAt - this.#otherThreadAt < ACTIVE_MS;
  }

  /** The stream's part of a budget. Streams that have asked for all their data leave theirs to the slower ones. */
  claim(stream: Stream, budget: number): number {
    this.#claimants.add(stream);
    let sharers = 1;
    for (const other of this.#claimants) {
      if (stream.readAt - other.readAt >= ACTIVE_MS) this.#claimants.delete(other);
      else if (other !== stream && !other.isSupplied) sharers++;
    }
    return budget / sharers;
  }
}
