import { Access, type Mapping, map } from '../mapping.ts';
import type { BufferPool, Slot } from '../workers/buffer-pool.ts';
import { MappedRun } from './mapped-run.ts';
import { dropLease, isLeaseUnchallenged } from './syscalls.ts';

/** How long a process that opens the file has to wait. The kernel would let it in after 45 s. */
const LOOK_MS = 50;
/** A stream that has asked for nothing in this time has ended, or is too slow to gain from the saved copy. */
const MAX_IDLE_MS = 2000;

/**
 * A write lease on a cache file, for as long as any of it is mapped. Nobody else can open or truncate the file
 * meanwhile, so bytes that were checked in the mapping are still right when they are sent from it.
 */
export class Seal {
  readonly #fd: number;
  readonly #buffers: BufferPool;
  readonly #runs = new Set<MappedRun>();
  readonly #end = Promise.withResolvers<void>();
  readonly #timer: NodeJS.Timeout;
  #usedAt = performance.now();
  #phase: 'holding' | 'lifting' | 'ended' = 'holding';
  readonly ended: Promise<void> = this.#end.promise;

  /** Takes over the lease on `fd`, which must stay open until it has ended. */
  constructor(fd: number, buffers: BufferPool) {
    this.#fd = fd;
    this.#buffers = buffers;
    this.#timer = setInterval(() => {
      if (!isLeaseUnchallenged(fd) || performance.now() - this.#usedAt > MAX_IDLE_MS) void this.lift();
    }, LOOK_MS).unref();
  }

  /** Lodges the slots in a mapping of this range, if `check` finds it right. */
  async lodge(
    slots: readonly Slot[],
    position: number,
    length: number,
    check: (mapping: Mapping) => Promise<boolean>,
  ): Promise<boolean> {
    const mapping = this.#phase === 'holding' ? map(this.#fd, position, length, Access.READ) : undefined;
    if (!mapping) {
      this.#endIfUnused();
      return false;
    }
    this.#usedAt = performance.now();
    const run = new MappedRun(mapping, this.#buffers, () => {
      this.#runs.delete(run);
      this.#endIfUnused();
    });
    this.#runs.add(run);
    try {
      if (!(await check(mapping)) || this.#phase !== 'holding') return false;
      run.takeIn(slots);
      return true;
    } finally {
      run.release();
    }
  }

  /** Resolves once it has ended, which is as soon as the checks and replies under way have. */
  lift(): Promise<void> {
    if (this.#phase === 'holding') this.#phase = 'lifting';
    for (const run of this.#runs) run.vacate();
    return this.ended;
  }

  #endIfUnused(): void {
    if (this.#runs.size > 0 || this.#phase === 'ended') return;
    this.#phase = 'ended';
    clearInterval(this.#timer);
    dropLease(this.#fd);
    this.#end.resolve();
  }
}
