import { Access, type Mapping, map, populate } from '../mapping.ts';
import { MiB } from '../units.ts';
import type { BufferPool, Slot } from '../workers/buffer-pool.ts';
import { dropLease, isLeaseUnchallenged } from './lease.ts';
import { MappedRun } from './mapped-run.ts';

/** How long a process that opens the file has to wait. The kernel would let it in after 45 s. */
const LOOK_MS = 50;
/** A stream that has asked for nothing in this time has ended, or is too slow to gain from the saved copy. */
const MAX_IDLE_MS = 2000;
/** Mapping this much takes less time than copying one block of it. Every block size divides it. */
const WINDOW_BYTES = 16 * MiB;

/** A mapping that is being filled, and then read. */
export interface Guest {
  readonly isFilling: boolean;
  covers(blockIndex: number): boolean;
  /** Must leave the seal at once. */
  vacate(): void;
}

/**
 * A write lease on a cache file, for as long as any of it is mapped. Nobody else can open or truncate the file
 * meanwhile, so bytes that were checked in the mapping are still right when they are sent from it.
 */
export class Seal {
  readonly #fd: number;
  readonly #fileSize: number;
  readonly #buffers: BufferPool;
  readonly #runs = new Set<MappedRun>();
  readonly #guests = new Set<Guest>();
  readonly #end = Promise.withResolvers<void>();
  readonly #timer: NodeJS.Timeout;
  /** Stays mapped between the calls of `lodgeNow`. */
  #window: { readonly run: MappedRun; readonly position: number } | undefined;
  #usedAt = performance.now();
  #phase: 'holding' | 'lifting' | 'ended' = 'holding';
  readonly ended: Promise<void> = this.#end.promise;

  /** Takes over the lease on `fd`, which must stay open until it has ended. */
  constructor(fd: number, fileSize: number, buffers: BufferPool) {
    this.#fd = fd;
    this.#fileSize = fileSize;
    this.#buffers = buffers;
    this.#timer = setInterval(() => {
      if (this.#guests.values().some(({ isFilling }) => isFilling)) this.#usedAt = performance.now();
      if (!isLeaseUnchallenged(fd) || performance.now() - this.#usedAt > MAX_IDLE_MS) void this.lift();
    }, LOOK_MS).unref();
  }

  /** Lodges the slots in a mapping of their blocks, which start at `position`, if `check` finds it right. */
  async lodge(
    slots: readonly Slot[],
    position: number,
    check: (mapping: Mapping) => Promise<boolean>,
  ): Promise<boolean> {
    const { blockSize } = this.#buffers;
    const run = this.#map(position, slots.length * blockSize);
    if (!run) return false;
    try {
      if (!(await check(run.mapping)) || this.#phase !== 'holding') return false;
      for (const [at, slot] of slots.entries()) run.takeIn(slot, at * blockSize);
      return true;
    } finally {
      run.release();
    }
  }

  /** The same for one block, on this thread. `check` gets the bytes from the block's start on. */
  lodgeNow(slot: Slot, position: number, check: (bytes: Buffer) => boolean): boolean {
    const start = position % WINDOW_BYTES;
    const run = this.#windowAt(position - start);
    if (!run) return false;
    this.#usedAt = performance.now();
    const isRight = check(run.bytes.subarray(start));
    if (isRight) run.takeIn(slot, start);
    // A reader of many files would otherwise keep all the seals that there are.
    if (position + this.#buffers.blockSize >= this.#fileSize) this.#closeWindow();
    return isRight;
  }

  /** Holds for `guest` until the result is called. */
  admit(guest: Guest): (() => void) | undefined {
    if (this.#phase !== 'holding') return undefined;
    this.#guests.add(guest);
    this.#usedAt = performance.now();
    return (): void => {
      this.#guests.delete(guest);
      this.#endIfUnused();
    };
  }

  /** Resolves once it has ended, which is as soon as the checks and replies under way have. */
  lift(): Promise<void> {
    if (this.#phase === 'holding') this.#phase = 'lifting';
    for (const user of [...this.#runs, ...this.#guests]) user.vacate();
    this.#closeWindow();
    return this.ended;
  }

  /** Resolves once these blocks are in no mapping. Fetches of other blocks go on, since a lift would spoil them. */
  async unmap(blockIndexes: readonly number[]): Promise<void> {
    const leaving = [...this.#guests].filter(
      (guest) => !guest.isFilling || blockIndexes.some((index) => guest.covers(index)),
    );
    if (leaving.length === this.#guests.size || this.#runs.size > 0) await this.lift();
    else for (const guest of leaving) guest.vacate();
  }

  #windowAt(position: number): MappedRun | undefined {
    if (this.#window?.position === position) return this.#window.run;
    // Mapped first, since the seal ends with its last mapping.
    const run = this.#map(position, WINDOW_BYTES);
    this.#closeWindow();
    if (run && populate(run.mapping)) this.#window = { run, position };
    else run?.release();
    return this.#window?.run;
  }

  #closeWindow(): void {
    this.#window?.run.release();
    this.#window = undefined;
  }

  #map(position: number, maxLength: number): MappedRun | undefined {
    const length = Math.min(maxLength, this.#fileSize - position);
    const mapping = this.#phase === 'holding' ? map(this.#fd, position, length, Access.READ) : undefined;
    if (!mapping) {
      this.#endIfUnused();
      return undefined;
    }
    this.#usedAt = performance.now();
    const run = new MappedRun(mapping, this.#buffers, () => {
      this.#runs.delete(run);
      this.#endIfUnused();
    });
    this.#runs.add(run);
    return run;
  }

  #endIfUnused(): void {
    if (this.#runs.size + this.#guests.size > 0 || this.#phase === 'ended') return;
    this.#phase = 'ended';
    clearInterval(this.#timer);
    dropLease(this.#fd);
    this.#end.resolve();
  }
}
