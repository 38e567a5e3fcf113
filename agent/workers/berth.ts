import { lastSystemError, libc, mmap } from '../libc.ts';
import type { Slot } from './buffer-pool.ts';
import { Advice, madvise, madviseOffThread } from './memory-advice.ts';

const mremap = libc.func('intptr_t mremap(intptr_t from, size_t length, size_t newLength, int flags, intptr_t to)');
const memcpy = libc.func('intptr_t memcpy(intptr_t to, intptr_t from, size_t length)');

const READ_WRITE = 3;
const MapFlag = { SHARED: 0x1, PRIVATE: 0x2, FIXED: 0x10, ANONYMOUS: 0x20 } as const;
const MREMAP_TO_ADDRESS = 3;

/** Slots that might lack memory, or show a file that is no longer sealed, must not be used. The next process has none. */
function addressOrAbort(result: number | bigint, call: string): number {
  if (Number(result) !== -1) return Number(result);
  process.stderr.write(`Cannot remap the read buffers (${lastSystemError(call).message}). Check vm.max_map_count.\n`);
  return process.exit(1);
}

function mapZeros(address: number, length: number): number {
  const flags = MapFlag.PRIVATE | MapFlag.ANONYMOUS | (address === 0 ? 0 : MapFlag.FIXED);
  return addressOrAbort(mmap(address, length, READ_WRITE, flags, -1, 0), 'mmap');
}

/**
 * Spare addresses of the pool, where some slots lie side by side for as long as they hold their blocks. A file can be
 * mapped there, and whoever uses the slots need not know.
 */
export class Berth {
  readonly #poolAddress: number;
  readonly #at: number;
  readonly #blockSize: number;
  readonly #length: number;
  readonly #slots: Set<Slot>;
  readonly #onEmpty: () => void;
  #isMapped = false;

  constructor(poolAddress: number, at: number, slots: readonly Slot[], blockSize: number, onEmpty: () => void) {
    this.#poolAddress = poolAddress;
    this.#at = at;
    this.#blockSize = blockSize;
    this.#length = slots.length * blockSize;
    this.#slots = new Set(slots);
    this.#onEmpty = onEmpty;
    for (const [place, slot] of slots.entries()) {
      slot.at = at + place * blockSize;
      slot.berth = this;
    }
  }

  get #address(): number {
    return this.#poolAddress + this.#at;
  }

  /** Has the file allocate all its pages, so that writing to them cannot fail. After `false`, call `clear`. */
  async map(fd: number, position: number): Promise<boolean> {
    this.#isMapped = true;
    if (Number(mmap(this.#address, this.#length, READ_WRITE, MapFlag.SHARED | MapFlag.FIXED, fd, position)) === -1)
      return false;
    return (await madviseOffThread(this.#address, this.#length, Advice.POPULATE_WRITE)) === 0;
  }

  /** Puts empty memory in the file's place. */
  clear(): void {
    mapZeros(this.#address, this.#length);
    this.#isMapped = false;
  }

  /** Puts a copy in the file's place. Other threads can read throughout, but what they write meanwhile may be lost. */
  detach(unwanted: ReadonlySet<Slot>): void {
    if (!this.#isMapped) return;
    const copy = mapZeros(0, this.#length);
    for (const { at } of this.#slots.difference(unwanted))
      memcpy(copy + at - this.#at, this.#poolAddress + at, this.#blockSize);
    addressOrAbort(mremap(copy, this.#length, this.#length, MREMAP_TO_ADDRESS, this.#address), 'mremap');
    this.#isMapped = false;
  }

  leave(slot: Slot): void {
    if (!this.#isMapped) madvise(this.#poolAddress + slot.at, this.#blockSize, Advice.DONTNEED);
    slot.at = slot.home;
    slot.berth = undefined;
    this.#slots.delete(slot);
    if (this.#slots.size > 0) return;
    this.clear();
    this.#onEmpty();
  }
}
