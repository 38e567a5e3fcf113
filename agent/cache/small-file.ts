import type { CachedBlock, CachedFile } from './cached-file.ts';
import { NO_RECORD, type RecordTable, TABLE_BYTES } from './record-table.ts';
import type { Field } from './slabs.ts';

const after = (previous: Field, bytes: Field['bytes']): Field => ({ at: previous.at + previous.bytes, bytes });

/** The record of a one-block file. A double for `trustedAt` follows these, and then the checksums. */
export const SIZE: Field = { at: TABLE_BYTES, bytes: 4 };
export const SERIAL: Field = after(SIZE, 6);
/** 0 until the block is written. */
export const USED_AT: Field = after(SERIAL, 6);
export const OLDER: Field = after(USED_AT, 4);
export const NEWER: Field = after(OLDER, 4);
export const OWN: Field = after(NEWER, 1);
const FLAGS = after(OWN, 1);
const ON_DISK = 1;
const SETTLED = 2;
const TRUSTED_AT = FLAGS.at + FLAGS.bytes;
export const CHECKSUMS_AT: number = TRUSTED_AT + Float64Array.BYTES_PER_ELEMENT;

/** A view of a record, made for each lookup. All that can change is in the record, so views never disagree. */
export class SmallFile implements CachedFile {
  readonly id: string;
  readonly size: number;
  readonly serial: number;
  readonly #table: RecordTable;
  #record: number;
  #foundAtRemovals: number;

  constructor(table: RecordTable, record: number, id: string) {
    this.id = id;
    this.size = table.slabs.get(record, SIZE);
    this.serial = table.slabs.get(record, SERIAL);
    this.#table = table;
    this.#record = record;
    this.#foundAtRemovals = table.removals;
  }

  /** Where it is now. `NO_RECORD` once the file has gone, even if its id is back. */
  get record(): number {
    const table = this.#table;
    if (this.#foundAtRemovals !== table.removals) {
      const found = table.find(this.id);
      this.#record = found !== NO_RECORD && table.slabs.get(found, SERIAL) === this.serial ? found : NO_RECORD;
      this.#foundAtRemovals = table.removals;
    }
    return this.#record;
  }

  get reserved(): number {
    return Number(this.record !== NO_RECORD);
  }

  get written(): number {
    return Number(this.get(USED_AT) > 0);
  }

  /** Also `true` of a file that has gone: creating it would replace its successor. */
  get onDisk(): boolean {
    return this.record === NO_RECORD || this.#has(ON_DISK);
  }

  set onDisk(onDisk: boolean) {
    this.#flag(ON_DISK, onDisk);
  }

  get trustedAt(): number | undefined {
    return this.record === NO_RECORD ? undefined : this.#table.slabs.getDouble(this.record, TRUSTED_AT) || undefined;
  }

  set trustedAt(time: number | undefined) {
    if (this.record !== NO_RECORD) this.#table.slabs.setDouble(this.record, TRUSTED_AT, time ?? 0);
  }

  get isSettled(): boolean {
    return this.#has(SETTLED);
  }

  set isSettled(isSettled: boolean) {
    this.#flag(SETTLED, isSettled);
  }

  /** 0 once the file has gone. */
  get(field: Field): number {
    return this.record === NO_RECORD ? 0 : this.#table.slabs.get(this.record, field);
  }

  block(index: number): SmallBlock | undefined {
    if (index !== 0 || this.record === NO_RECORD) return undefined;
    return new SmallBlock(this, this.#table.slabs.getText(this.record, CHECKSUMS_AT));
  }

  blocks(): SmallBlock[] {
    const block = this.block(0);
    return block ? [block] : [];
  }

  #has(flag: number): boolean {
    return (this.get(FLAGS) & flag) !== 0;
  }

  #flag(flag: number, isSet: boolean): void {
    const others = this.get(FLAGS) & ~flag;
    if (this.record !== NO_RECORD) this.#table.slabs.set(this.record, FLAGS, isSet ? others | flag : others);
  }
}

export class SmallBlock implements CachedBlock {
  readonly file: SmallFile;
  readonly index = 0;
  readonly checksums: string;

  constructor(file: SmallFile, checksums: string) {
    this.file = file;
    this.checksums = checksums;
  }

  get held(): boolean {
    return this.file.reserved === 1;
  }

  get own(): boolean {
    return this.file.get(OWN) === 1;
  }

  get written(): boolean {
    return this.file.written === 1;
  }

  get usedAt(): number {
    return this.file.get(USED_AT);
  }
}
