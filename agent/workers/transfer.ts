import type { ObjectVersion } from '../object-version.ts';

/** A piece of the memory that all threads share. */
export interface Span {
  readonly at: number;
  readonly length: number;
}

/** A span to fill, and where the CRC-32 of each of its pages goes, if it is to be stored. */
export interface Target extends Span {
  readonly checksumsAt?: number;
}

/** Where a job puts the bytes that it receives. Plain data, so it can be posted to a worker. */
export interface Landing {
  readonly targets: readonly Target[];
  readonly pageSize: number;
  /** Bytes at the start that have already arrived. */
  readonly received: number;
}

/**
 * A range of one stripe on its way into shared memory. Sources may take turns or race: each starts at `received`,
 * and in a race all write the same bytes to the same place. Whoever is handed a transfer stops its jobs before it returns.
 */
export class Transfer {
  readonly version: ObjectVersion;
  readonly offset: number;
  readonly length: number;
  readonly #targets: readonly Target[];
  readonly #pageSize: number;
  readonly #onProgress: () => void;
  received = 0;
  /** Whether the bytes now arriving cost a bucket request, here or on a peer. Set it before reporting them. */
  fromBucket = false;
  isRaced = false;
  /** Whether somebody waits for it. Until then a source may serve others first, and report only at the end. */
  isWatched = false;
  /** Set by a source that does so. */
  onWatched: (() => void) | undefined;
  /** Set by a source that can move it up in a queue. */
  hurry: (() => void) | undefined;
  /** Set by a source whose bytes land before they are checked. Resolves once no more of those will. */
  stopUnchecked: (() => Promise<void>) | undefined;

  constructor(
    version: ObjectVersion,
    offset: number,
    targets: readonly Target[],
    pageSize: number,
    onProgress: () => void,
  ) {
    this.version = version;
    this.offset = offset;
    this.length = targets.reduce((sum, target) => sum + target.length, 0);
    this.#targets = targets;
    this.#pageSize = pageSize;
    this.#onProgress = onProgress;
  }

  get done(): boolean {
    return this.received === this.length;
  }

  /** Comes before a second source joins one that is at work, whose wrong bytes could overwrite right ones. */
  async allowRace(): Promise<void> {
    this.isRaced = true;
    await this.stopUnchecked?.();
  }

  /** Asks for each target to be reported as soon as it is full. */
  watch(): void {
    if (this.isWatched) return;
    this.isWatched = true;
    this.onWatched?.();
  }

  landing(): Landing {
    return { targets: this.#targets, pageSize: this.#pageSize, received: this.received };
  }

  /** Takes a `LandingWriter`'s count, which includes the bytes that it skipped. */
  progress(received: number): void {
    if (received <= this.received) return;
    this.received = received;
    this.#onProgress();
  }
}
