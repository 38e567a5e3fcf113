import { bytesOf, type Mapping, unmap } from '../mapping.ts';
import type { BufferPool, Lodging, Slot } from '../workers/buffer-pool.ts';

/** Neighbouring blocks that stay in a mapping of their file, in place of the slots that were taken for them. */
export class MappedRun implements Lodging {
  readonly mapping: Mapping;
  readonly bytes: Buffer;
  readonly #buffers: BufferPool;
  readonly #onUnmapped: () => void;
  /** Where each slot's block starts. */
  readonly #starts = new Map<Slot, number>();
  #holds = 1;

  /** It comes with one hold. Each slot has one more, until it leaves. */
  constructor(mapping: Mapping, buffers: BufferPool, onUnmapped: () => void) {
    this.mapping = mapping;
    this.#buffers = buffers;
    this.#onUnmapped = onUnmapped;
    this.bytes = bytesOf(mapping);
  }

  /** Only once the block at `start` is checked, as far as it will be read. */
  takeIn(slot: Slot, start: number): void {
    this.#starts.set(slot, start);
    slot.lodging = this;
    this.hold();
  }

  bytesOf(slot: Slot, from: number, to: number): Buffer {
    const start = this.#starts.get(slot) as number;
    return this.bytes.subarray(start + from, start + to);
  }

  hold(): void {
    this.#holds++;
  }

  release(): void {
    if (--this.#holds > 0) return;
    unmap(this.mapping);
    this.#onUnmapped();
  }

  leave(slot: Slot): void {
    this.#starts.delete(slot);
    slot.lodging = undefined;
    this.release();
  }

  /** Drops the blocks that nobody is using, and copies the others to their slots. */
  vacate(): void {
    for (const slot of this.#starts.keys()) {
      this.#buffers.reclaim(slot);
      this.#buffers.bringIn(slot);
    }
  }
}
