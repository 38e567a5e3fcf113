import { KiB } from '../units.ts';
import { Opcode, writeU64 } from './protocol.ts';
import { ENTRY_SIZE, type NodeEntry, writeEntry } from './replies.ts';
import type { Request } from './request.ts';

/** The two halves of a 64-bit directory offset. Both are 0 at the start of a directory. */
export interface DirectoryOffset {
  /** How many entries lie before it. */
  readonly position: number;
  /** 31 bits that tell which entry came last. */
  readonly mark: number;
}

export interface DirectoryItem {
  readonly name: string;
  readonly inode: number;
  readonly isDirectory: boolean;
  /** Where a reader goes on after this item. */
  readonly next: DirectoryOffset;
}

const DIRENT_HEADER_SIZE = 24;
const DT_DIR = 4;
const DT_REG = 8;

/** About 800 entries with attributes, which keeps one reply's hold on the event loop near a millisecond. */
const out = Buffer.alloc(128 * KiB);

/** The answer to READDIR or READDIRPLUS. Build and send it without waiting in between: all share one buffer. */
export class DirectoryReply {
  readonly #request: Request;
  readonly #capacity: number;
  readonly #entrySize: number;
  #length = 0;

  constructor(request: Request, size: number) {
    this.#request = request;
    this.#capacity = Math.min(size, out.length);
    this.#entrySize = request.opcode === Opcode.READDIRPLUS ? ENTRY_SIZE : 0;
  }

  /** `false` if the item does not fit. `describe` is called only if it does and the kernel asked for attributes. */
  add(item: DirectoryItem, describe?: () => NodeEntry | undefined): boolean {
    const nameBytes = Buffer.byteLength(item.name);
    const at = this.#length + this.#entrySize;
    const end = at + ((DIRENT_HEADER_SIZE + nameBytes + 7) & ~7);
    if (end > this.#capacity) return false;
    out.fill(0, this.#length, end);
    const entry = this.#entrySize === 0 ? undefined : describe?.();
    if (entry !== undefined) writeEntry(out, this.#length, entry);
    writeU64(out, at, item.inode);
    out.writeUInt32LE(item.next.position, at + 8);
    out.writeUInt32LE(item.next.mark, at + 12);
    out.writeUInt32LE(nameBytes, at + 16);
    out.writeUInt32LE(item.isDirectory ? DT_DIR : DT_REG, at + 20);
    out.write(item.name, at + DIRENT_HEADER_SIZE);
    this.#length = end;
    return true;
  }

  /** A reply with no items ends the listing. */
  send(): boolean {
    return this.#request.reply([out.subarray(0, this.#length)]);
  }
}
