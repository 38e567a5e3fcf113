import koffi from 'koffi';
import { EfcError } from '../errors.ts';
import { MiB, STRIPE_SIZE } from '../units.ts';
import { Berth } from './berth.ts';
import { CHECKSUM_SIZE } from './checksums.ts';
import { Advice, HUGE_PAGE, madvise } from './memory-advice.ts';

/**
 * How full each kind of work may make the pool. A reader may wait for a peer's relay, a relay for an owner, and an
 * owner for what the previous owner held. Each has room that the one before cannot take, or full nodes could deadlock.
 */
const SHARES = { background: 0.5, ahead: 0.7, reader: 0.8, relay: 0.88, owner: 0.95, held: 1 } as const;
export type Priority = keyof typeof SHARES;

/** Longer than any fetch may hold a slot without progress. */
const MAX_WAIT_MS = 40_000;
/** Read-ahead that nobody came for in this time may be overwritten by other read-ahead. */
const UNREAD_GRACE_MS = 2000;
/** The pool's memory goes back to the kernel after one to two of these. Touching it afresh is slow, so a pause keeps it. */
const QUIET_PERIOD_MS = 15_000;

/** Blocks that were read and are in no tier are kept up to this, for readers a little behind. Fewer slots are faster. */
const MAX_SPENT_BYTES = 32 * MiB;

/** A run fills half a berth or more, so the pool gets twice its size in them, up to this. Empty ones take no memory. */
const MAX_BERTHS = 128;

/**
 * What an unreferenced slot's bytes are worth: nothing, a possible second read (`spent`), an expected read that a tier
 * could serve too (`spare`), or one that would need another fetch (`unread`).
 */
export type Worth = 'nothing' | 'spent' | 'spare' | 'unread';

export interface Tenant {
  worth(): Worth;
  /** The slot has been taken back. */
  leave(): void;
}

/** Memory outside the pool that holds a slot's block for it. */
export interface Lodging {
  /** Good until the slot leaves, or for longer between a `hold` and its `release`. */
  bytesOf(slot: Slot, from: number, to: number): Buffer;
  hold(): void;
  release(): void;
  leave(slot: Slot): void;
}

/** Room for one block and its checksums. */
export class Slot {
  readonly home: number;
  /** `home`, unless it has a berth. */
  at: number;
  readonly checksumsAt: number;
  references = 0;
  idleSince = 0;
  idleAmong: Set<Slot> | undefined;
  tenant: Tenant | undefined;
  /** While this is set, the bytes at `at` are not the block's. See `bringIn`. */
  lodging: Lodging | undefined;
  berth: Berth | undefined;

  constructor(at: number, checksumsAt: number) {
    this.home = at;
    this.at = at;
    this.checksumsAt = checksumsAt;
  }
}

interface Waiter {
  readonly priority: Priority;
  tryStart(): boolean;
}

/** All file data in flight, in one fixed piece of memory that the worker threads share. */
export class BufferPool {
  readonly shared: SharedArrayBuffer;
  readonly memory: Buffer;
  readonly blockSize: number;
  readonly pageSize: number;
  readonly slotCount: number;
  readonly #address: bigint;
  /** A stack, so that the slot still in the CPU's cache is used next. */
  readonly #free: Slot[] = [];
  /** Unreferenced slots that still hold a block, the longest idle first. */
  readonly #idle = { spent: new Set<Slot>(), spare: new Set<Slot>(), unread: new Set<Slot>() };
  /** Where each starts. */
  readonly #freeBerths: number[];
  readonly #waiters = new Set<Waiter>();
  #wakeScheduled = false;
  #quietPeriods = 0;

  constructor(bytes: number, blockSize: number, pageSize: number) {
    this.blockSize = blockSize;
    this.pageSize = pageSize;
    this.slotCount = Math.floor(bytes / blockSize);
    const checksumBytes = (blockSize / pageSize) * CHECKSUM_SIZE;
    const berths = Math.min(MAX_BERTHS, Math.floor((2 * bytes) / STRIPE_SIZE));
    this.shared = new SharedArrayBuffer(
      berths * STRIPE_SIZE + this.slotCount * (blockSize + checksumBytes) + HUGE_PAGE,
    );
    this.memory = Buffer.from(this.shared);
    this.#address = koffi.address(this.memory);
    const aligned = HUGE_PAGE - Number(this.#address % BigInt(HUGE_PAGE));
    this.#freeBerths = Array.from({ length: berths }, (_, index) => aligned + index * STRIPE_SIZE);
    const start = aligned + berths * STRIPE_SIZE;
    // The kernel looks up each page of a FUSE reply, which is quicker in huge ones.
    madvise(this.#address + BigInt(start), this.slotCount * blockSize, Advice.HUGEPAGE);
    for (let index = this.slotCount - 1; index >= 0; index--) {
      this.#free.push(new Slot(start + index * blockSize, start + this.slotCount * blockSize + index * checksumBytes));
    }
    setInterval(() => this.#shrinkIfQuiet(), QUIET_PERIOD_MS).unref();
  }

  /** Of an object of this size. Only its last block is short. */
  blockLength(size: number, index: number): number {
    return Math.min(this.blockSize, size - index * this.blockSize);
  }

  /** The blocks that an object's bytes from `offset` up to `end` lie in. */
  indexesOf(offset: number, end: number): number[] {
    const { blockSize } = this;
    const indexes: number[] = [];
    for (let index = Math.floor(offset / blockSize); offset < end && index * blockSize < end; index++)
      indexes.push(index);
    return indexes;
  }

  /** In Latin-1, of a slot that holds `length` bytes. */
  checksumsOf({ checksumsAt }: Slot, length: number): string {
    return this.memory.toString('latin1', checksumsAt, checksumsAt + Math.ceil(length / this.pageSize) * CHECKSUM_SIZE);
  }

  /** The most bytes that work of this priority may hold. */
  budget(priority: Priority): number {
    return Math.floor(this.slotCount * SHARES[priority]) * this.blockSize;
  }

  hasRoom(count: number, priority: Priority): boolean {
    // Read-ahead must not overwrite other read-ahead, or both would be fetched twice.
    const yieldsToUnread = priority === 'ahead';
    if (yieldsToUnread) this.#expireUnread();
    const { spent, spare, unread } = this.#idle;
    const held = this.slotCount - this.#free.length - spent.size - spare.size - (yieldsToUnread ? 0 : unread.size);
    return count === 0 || (held + count) * this.blockSize <= this.budget(priority);
  }

  /** Calls `start` once `needed()` slots can be taken. It takes them all at once, so nobody holds some and waits. */
  when<T>(priority: Priority, needed: () => number, start: () => T): T | Promise<T> {
    if (this.hasRoom(needed(), priority)) return start();
    return new Promise<T>((resolve, reject) => {
      const waiter: Waiter = {
        priority,
        tryStart: (): boolean => {
          if (!this.hasRoom(needed(), priority)) return false;
          clearTimeout(deadline);
          this.#waiters.delete(waiter);
          try {
            resolve(start());
          } catch (error) {
            reject(error);
          }
          return true;
        },
      };
      const deadline = setTimeout(() => {
        this.#waiters.delete(waiter);
        reject(
          new EfcError('UNAVAILABLE', 'No read buffer came free in time. Check the bucket, or raise prefetch_mb.'),
        );
      }, MAX_WAIT_MS);
      this.#waiters.add(waiter);
    });
  }

  /** Only after `hasRoom`, or inside `when`. The slot comes with one reference. */
  take(): Slot {
    const { spent, spare, unread } = this.#idle;
    if (this.#free.length === 0) this.reclaim(oldestOf(spent) ?? oldestOf(spare) ?? oldestOf(unread));
    const slot = this.#free.pop();
    if (!slot) throw new Error('A slot was taken from a full buffer pool');
    slot.references = 1;
    return slot;
  }

  get hasBerth(): boolean {
    return this.#freeBerths.length > 0;
  }

  /** Only after `hasBerth`. Moves slots that were just taken, a stripe's at most, until each is reclaimed. */
  berth(slots: readonly Slot[], onEmpty: () => void): Berth {
    const at = this.#freeBerths.pop() as number;
    return new Berth(Number(this.#address), at, slots, this.blockSize, () => {
      this.#freeBerths.push(at);
      onEmpty();
    });
  }

  retain(slot: Slot): void {
    if (slot.references++ === 0) setIdle(slot, undefined);
  }

  release(slot: Slot): void {
    if (--slot.references > 0) return;
    const worth = slot.tenant?.worth() ?? 'nothing';
    this.#quietPeriods = 0;
    if (worth === 'unread') slot.idleSince = performance.now();
    if (worth === 'nothing') this.reclaim(slot);
    else setIdle(slot, this.#idle[worth]);
    if (this.#idle.spent.size * this.blockSize > MAX_SPENT_BYTES) this.reclaim(oldestOf(this.#idle.spent));
    if (this.#waiters.size === 0 || this.#wakeScheduled) return;
    this.#wakeScheduled = true;
    queueMicrotask(() => this.#wake());
  }

  /** Frees a slot, unless it is in use. */
  reclaim(slot: Slot | undefined): void {
    if (!slot || slot.references > 0) return;
    setIdle(slot, undefined);
    slot.tenant?.leave();
    slot.tenant = undefined;
    slot.lodging?.leave(slot);
    slot.berth?.leave(slot);
    this.#free.push(slot);
  }

  /** Makes sure that the slot itself holds its block. */
  bringIn(slot: Slot): void {
    slot.lodging?.bytesOf(slot, 0, this.blockSize).copy(this.memory, slot.at);
    slot.lodging?.leave(slot);
  }

  #wake(): void {
    this.#wakeScheduled = false;
    const blocked = new Set<Priority>();
    for (const waiter of this.#waiters) {
      if (!blocked.has(waiter.priority) && !waiter.tryStart()) blocked.add(waiter.priority);
    }
  }

  #expireUnread(): void {
    const cutoff = performance.now() - UNREAD_GRACE_MS;
    for (const slot of this.#idle.unread) {
      if (slot.idleSince > cutoff) break;
      setIdle(slot, this.#idle.spare);
    }
  }

  #shrinkIfQuiet(): void {
    if (++this.#quietPeriods !== 2) return;
    for (const slot of Object.values(this.#idle).flatMap((slots) => [...slots])) this.reclaim(slot);
    for (const slot of this.#free) madvise(this.#address + BigInt(slot.at), this.blockSize, Advice.DONTNEED);
  }
}

function setIdle(slot: Slot, among: Set<Slot> | undefined): void {
  slot.idleAmong?.delete(slot);
  slot.idleAmong = among?.add(slot);
}

function oldestOf(slots: ReadonlySet<Slot>): Slot | undefined {
  return slots.values().next().value;
}
