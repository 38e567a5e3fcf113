import { setTimeout as sleep } from 'node:timers/promises';
import { EfcError, messageOf } from '../errors.ts';
import { findHomeMount } from './home-mount.ts';
import { isLocked, type OpenTier, openTier, type TierSettings } from './open-tier.ts';
import type { TierCounters } from './tier-parts.ts';
import type { TierStatus } from './tier-status.ts';

/** Long enough for an agent that was just unmounted to exit. */
const LOCK_WAIT_MS = 10_000;
const LOCK_POLL_MS = 100;
const FIRST_RETRY_MS = 2000;
const LAST_RETRY_MS = 60_000;

export interface TierLimits {
  readonly capacity: number;
  readonly keepSeconds: number;
}

/** A cache directory with a capacity. When it fails it is set aside, and opened afresh later. */
export class Tier {
  readonly kind: 'memory' | 'disk';
  readonly #settings: TierSettings;
  readonly #counters: TierCounters = { evictedBlocks: 0, damagedBlocks: 0 };
  readonly #stop = new AbortController();
  #open: OpenTier | undefined;
  #problem: string | undefined = 'still opening';
  #life: Promise<void> = Promise.resolve();
  #limits: TierLimits;
  #homeMount: string | undefined;

  constructor(settings: TierSettings, limits: TierLimits) {
    this.kind = settings.onTmpfs ? 'memory' : 'disk';
    this.#settings = settings;
    this.#limits = limits;
  }

  get capacity(): number {
    return this.#limits.capacity;
  }

  /** See `TierStatus.roomBytes`. */
  get roomBytes(): number {
    return this.open?.evictor.roomBytes ?? 0;
  }

  /** Whether reads leave its recently used blocks alone. */
  get keeps(): boolean {
    return this.#limits.keepSeconds > 0;
  }

  get path(): string {
    return this.#settings.path;
  }

  /** `undefined` while it is set aside. */
  get open(): OpenTier | undefined {
    return this.#open?.guard.working ? this.#open : undefined;
  }

  /** Settles after the first try, and rejects only if another agent holds the directory. Trying goes on regardless. */
  start(): Promise<void> {
    const firstTry = Promise.withResolvers<void>();
    this.#life = this.#keepOpen(firstTry);
    return firstTry.promise;
  }

  /** Runs `work` on the open directory. If that fails, the directory is set aside and `fallback` is the result. */
  async attempt<T>(fallback: T, work: (open: OpenTier) => Promise<T>): Promise<T> {
    const { open } = this;
    if (!open) return fallback;
    try {
      return await work(open);
    } catch (error) {
      open.guard.fail(error as Error);
      return fallback;
    }
  }

  async setLimits(limits: TierLimits): Promise<void> {
    this.#limits = limits;
    await this.attempt(undefined, ({ evictor }) => {
      evictor.capacity = limits.capacity;
      evictor.keepSeconds = limits.keepSeconds;
      return evictor.withRoom(0, 'force', () => undefined);
    });
  }

  status(): TierStatus {
    const { open } = this;
    const full = open?.evictor.fileSystemIsFull ? 'its file system is full' : undefined;
    return {
      kind: this.kind,
      path: this.path,
      capacityBytes: this.capacity,
      roomBytes: this.roomBytes,
      usedBytes: open?.index.usedBytes ?? 0,
      objects: open?.index.fileCount ?? 0,
      ...this.#counters,
      isSetAside: !open,
      problem: open ? full : this.#problem,
    };
  }

  /** Closes it empty. Passthrough readers keep the bytes that they have open. */
  async retire(): Promise<void> {
    await this.setLimits({ capacity: 0, keepSeconds: 0 });
    await this.attempt(undefined, ({ evictor }) => evictor.removeAll());
    await this.close();
  }

  async close(): Promise<void> {
    this.#stop.abort();
    this.#open?.guard.fail(new Error('closed'));
    await this.#life;
  }

  async #keepOpen(firstTry: PromiseWithResolvers<void>): Promise<void> {
    const { signal } = this.#stop;
    for (let delay = FIRST_RETRY_MS; !signal.aborted; delay = Math.min(delay * 2, LAST_RETRY_MS)) {
      try {
        if (this.kind === 'disk') this.#homeMount = await findHomeMount(this.path, this.#homeMount);
        const open = await this.#openWhenUnlocked();
        const openedAt = performance.now();
        this.#open = open;
        if (signal.aborted) open.guard.fail(new Error('closed'));
        void this.setLimits(this.#limits);
        firstTry.resolve();
        this.#setAside(await open.guard.failed);
        if (performance.now() - openedAt > LAST_RETRY_MS) delay = FIRST_RETRY_MS;
        // A disk that never answers is never tried again, so it cannot use up the threads.
        await open.closed;
        this.#open = undefined;
      } catch (error) {
        if (error instanceof EfcError) firstTry.reject(error);
        this.#setAside(error);
        firstTry.resolve();
      }
      await sleep(delay, undefined, { signal, ref: false }).catch(() => undefined);
    }
  }

  async #openWhenUnlocked(): Promise<OpenTier> {
    for (let waited = 0; waited < LOCK_WAIT_MS && !this.#stop.signal.aborted; waited += LOCK_POLL_MS) {
      try {
        return await openTier(this.#settings, this.#counters);
      } catch (error) {
        if (!isLocked(error)) throw error;
        await sleep(LOCK_POLL_MS);
      }
    }
    const cure = 'Unmount that one, or give this mount its own g_tier_DadiDiskCachePath.';
    throw new EfcError('BAD_INPUT', `The cache directory ${this.path} is in use by another agent. ${cure}`);
  }

  #setAside(error: unknown): void {
    this.#problem = messageOf(error instanceof Error ? (error.cause ?? error) : error);
    if (this.#stop.signal.aborted || error instanceof EfcError) return;
    const cure = 'Reads go on without it, and it is tried again. Check its disk and permissions.';
    this.#settings.log.warn(`The cache directory ${this.path} is set aside (${this.#problem}). ${cure}`);
  }
}
