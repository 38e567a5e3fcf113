import { constants } from 'node:os';
import { GiB, KiB } from '../units.ts';
import type { ConnectionState } from './connection-state.ts';
import { IN_HEADER_SIZE } from './protocol.ts';
import type { Request } from './request.ts';

const MAJOR = 7;
/** The revision that brought passthrough. */
const OUR_MINOR = 40;
/** Linux 3.15, the first to take an INIT reply of today's length. */
const OLDEST_MINOR = 23;

const Flag = {
  ASYNC_READ: 1 << 0,
  DO_READDIRPLUS: 1 << 13,
  /** Attributes come with a listing only while its reader asks for them, so a plain `ls` makes few inodes. */
  READDIRPLUS_AUTO: 1 << 14,
  ASYNC_DIO: 1 << 15,
  PARALLEL_DIROPS: 1 << 18,
  MAX_PAGES: 1 << 22,
  INIT_EXT: 1 << 30,
};
const WANTED_FLAGS = Object.values(Flag).reduce((all, flag) => all | flag);
const FLAG2_PASSTHROUGH = 1 << 5;

/** The kernel takes the lower of this and the device's `read_ahead_kb`, so leave the choice to that. */
const MAX_READ_AHEAD = GiB;
/** High, so that read-ahead that waits for the bucket does not hold up reads of cached data. */
const MAX_BACKGROUND = 1024;
/** The least allowed. Nothing is ever written, and it sets the size of a request's buffer. */
const MAX_WRITE = 4 * KiB;
/** Reads of 1 MiB, the kernel's default ceiling. */
const MAX_PAGES = 256;
/** Backing files lie on plain file systems, which leaves room for an overlay on top of the mount. */
const MAX_STACK_DEPTH = 1;

/** Answers INIT. Passthrough is accepted whenever it is offered, so that a live update can turn it on. */
export function answerInit(request: Request, state: ConnectionState): void {
  const { bytes } = request.slot;
  const minor = bytes.readUInt32LE(IN_HEADER_SIZE + 4);
  if (bytes.readUInt32LE(IN_HEADER_SIZE) !== MAJOR || minor < OLDEST_MINOR) {
    request.fail(constants.errno.EPROTO);
    return;
  }
  const flags = bytes.readInt32LE(IN_HEADER_SIZE + 12) & WANTED_FLAGS;
  const flags2 = flags & Flag.INIT_EXT ? bytes.readInt32LE(IN_HEADER_SIZE + 16) & FLAG2_PASSTHROUGH : 0;
  state.recordHandshake(minor, flags2 !== 0);

  const out = Buffer.alloc(64);
  out.writeUInt32LE(MAJOR, 0);
  out.writeUInt32LE(Math.min(minor, OUR_MINOR), 4);
  out.writeUInt32LE(MAX_READ_AHEAD, 8);
  out.writeUInt32LE(flags, 12);
  out.writeUInt16LE(MAX_BACKGROUND, 16);
  out.writeUInt16LE(MAX_BACKGROUND, 18);
  out.writeUInt32LE(MAX_WRITE, 20);
  out.writeUInt16LE(MAX_PAGES, 28);
  out.writeUInt32LE(flags2, 32);
  out.writeUInt32LE(flags2 === 0 ? 0 : MAX_STACK_DEPTH, 36);
  request.reply([out]);
}
