import { join } from 'node:path';
import { KiB } from '../units.ts';
import { MappedFile } from './mapped-file.ts';

const FORMAT_VERSION = 1;

/** The smallest buffer into which the kernel will deliver a request. */
export const SLOT_SIZE: number = 8 * KiB;

/** Room for the kernel's background requests and 3,000 waiting threads. Only slots that get used take memory. */
const SLOT_COUNT = 4096;

const Word = { VERSION: 0, KERNEL_MINOR: 1, PASSTHROUGH: 2, LAST_BACKING_ID: 3, SLOTS_MADE: 4 } as const;
const CRASHES_AT = 4 * KiB;
const INTERRUPTED_AT = CRASHES_AT + SLOT_COUNT;
const SLOTS_AT = INTERRUPTED_AT + SLOT_COUNT;

export interface Slot {
  readonly index: number;
  readonly bytes: Buffer;
}

/**
 * What the next serving process must know of a connection: the outcome of INIT, and every unanswered request.
 * The kernel writes each request straight into a slot of this file, so there is no moment at which a kill loses one.
 * A slot is taken while its first word, the request's length, is not zero.
 */
export class ConnectionState {
  /** Requests that an earlier process took and did not answer. */
  readonly inherited: Slot[] = [];
  readonly #file: MappedFile;
  readonly #free: Slot[] = [];

  constructor(stateDir: string) {
    this.#file = new MappedFile(join(stateDir, 'connection'), SLOTS_AT + SLOT_COUNT * SLOT_SIZE);
    this.#file.reserve(0, SLOTS_AT);
    const version = this.#word(Word.VERSION);
    if (version !== 0 && version !== FORMAT_VERSION) {
      this.#file.close();
      throw new Error(`This release cannot take over a mount with state format ${version}. Unmount and mount again.`);
    }
    this.#file.words[Word.VERSION] = FORMAT_VERSION;
    for (let index = 0; index < this.#word(Word.SLOTS_MADE); index++) {
      const slot = this.#slotAt(index);
      (slot.bytes.readUInt32LE(0) === 0 ? this.#free : this.inherited).push(slot);
    }
    if (this.#word(Word.SLOTS_MADE) === 0) this.#free.push(this.#makeSlot());
  }

  /** The kernel's protocol revision, or 0 before INIT. */
  get kernelMinor(): number {
    return this.#word(Word.KERNEL_MINOR);
  }

  get slotsInUse(): number {
    return this.#word(Word.SLOTS_MADE) - this.#free.length;
  }

  get hasPassthrough(): boolean {
    return this.#word(Word.PASSTHROUGH) === 1;
  }

  recordHandshake(kernelMinor: number, hasPassthrough: boolean): void {
    this.#file.words[Word.KERNEL_MINOR] = kernelMinor;
    this.#file.words[Word.PASSTHROUGH] = Number(hasPassthrough);
  }

  get lastBackingId(): number {
    return this.#word(Word.LAST_BACKING_ID);
  }

  set lastBackingId(id: number) {
    this.#file.words[Word.LAST_BACKING_ID] = id;
  }

  /** `undefined` when every slot is taken and no more can be made. */
  take(): Slot | undefined {
    let slot = this.#free.pop();
    if (slot === undefined) {
      if (this.#word(Word.SLOTS_MADE) === SLOT_COUNT) return undefined;
      try {
        slot = this.#makeSlot();
      } catch {
        return undefined;
      }
    }
    // The kernel fails a request if it must fault these pages in for a process that is being killed.
    slot.bytes[0] = 0;
    slot.bytes[SLOT_SIZE - 1] = 0;
    this.#file.bytes[CRASHES_AT + slot.index] = 0;
    this.#file.bytes[INTERRUPTED_AT + slot.index] = 0;
    return slot;
  }

  /** The request's body stays readable until the next `take`. */
  free(slot: Slot): void {
    this.#file.words[(SLOTS_AT + slot.index * SLOT_SIZE) / 4] = 0;
    this.#free.push(slot);
  }

  /** Adds to, and returns, the number of processes that have died with this request in hand. */
  countCrashes(slot: Slot, change: number): number {
    const crashes = this.#file.bytes.readInt8(CRASHES_AT + slot.index) + change;
    this.#file.bytes.writeInt8(crashes, CRASHES_AT + slot.index);
    return crashes;
  }

  markInterrupted(slot: Slot): void {
    this.#file.bytes[INTERRUPTED_AT + slot.index] = 1;
  }

  wasInterrupted(slot: Slot): boolean {
    return this.#file.bytes[INTERRUPTED_AT + slot.index] === 1;
  }

  close(): void {
    this.#file.close();
  }

  #makeSlot(): Slot {
    const index = this.#word(Word.SLOTS_MADE);
    this.#file.reserve(SLOTS_AT + index * SLOT_SIZE, SLOT_SIZE);
    this.#file.words[Word.SLOTS_MADE] = index + 1;
    return this.#slotAt(index);
  }

  #slotAt(index: number): Slot {
    const start = SLOTS_AT + index * SLOT_SIZE;
    return { index, bytes: this.#file.bytes.subarray(start, start + SLOT_SIZE) };
  }

  #word(index: number): number {
    return this.#file.words[index] ?? 0;
  }
}
