import { isUtf8 } from 'node:buffer';
import { constants as fileConstants } from 'node:fs';
import { constants } from 'node:os';
import { KiB } from '../units.ts';
import type { DirectoryOffset } from './directory-reply.ts';
import { IN_HEADER_SIZE as BODY, CHANGING_OPCODES, Opcode, readU64 } from './protocol.ts';
import type { Request } from './request.ts';

const { ENOENT, ENOSYS, EROFS } = constants.errno;
const { O_DIRECT, O_DIRECTORY, O_RDWR, O_TRUNC, O_WRONLY } = fileConstants;

/** Serving this much from memory takes about as long as waking a thread. */
const SMALL_READ_BYTES = 64 * KiB;

/** An operation answers its request, now or later. If it throws or rejects, `errnoOf` gives the answer. */
type Outcome = Promise<void> | void;

/**
 * A read-only file system. A crash can make a request run twice, so raise a count before the reply that grants it,
 * and lower one only in `forget` and `release`, which run at most once.
 */
export interface Operations {
  lookup(request: Request, name: string): Outcome;
  forget(nodeId: number, lookups: number): void;
  getAttributes(request: Request): Outcome;
  open(request: Request): Outcome;
  /** `isDirect` with `O_DIRECT`, where the kernel reads nothing ahead. */
  read(request: Request, offset: number, length: number, isDirect: boolean): Outcome;
  release(nodeId: number): void;
  /** `asDirectory` is false when the caller would have taken a file as well. */
  openDirectory(request: Request, asDirectory: boolean): Outcome;
  readDirectory(request: Request, handle: number, offset: DirectoryOffset, size: number): Outcome;
  releaseDirectory(handle: number): void;
  usage(request: Request): Outcome;
  errnoOf(error: unknown): number;
}

/** Decodes a request that expects a reply, and calls its operation. */
export function dispatch(request: Request, operations: Operations): Outcome {
  const { bytes } = request.slot;
  switch (request.opcode) {
    case Opcode.READ: {
      const isDirect = (bytes.readUInt32LE(BODY + 32) & O_DIRECT) !== 0;
      return operations.read(request, readU64(bytes, BODY + 8), bytes.readUInt32LE(BODY + 16), isDirect);
    }
    case Opcode.LOOKUP: {
      const name = bytes.subarray(BODY, bytes.readUInt32LE(0) - 1);
      if (isUtf8(name)) return operations.lookup(request, name.toString());
      request.fail(ENOENT);
      return;
    }
    case Opcode.GETATTR:
      return operations.getAttributes(request);
    case Opcode.OPEN:
      if ((bytes.readUInt32LE(BODY) & (O_WRONLY | O_RDWR | O_TRUNC)) === 0) return operations.open(request);
      request.fail(EROFS);
      return;
    case Opcode.RELEASE:
      request.reply();
      return operations.release(request.nodeId);
    case Opcode.OPENDIR:
      return operations.openDirectory(request, (bytes.readUInt32LE(BODY) & O_DIRECTORY) !== 0);
    case Opcode.READDIR:
    case Opcode.READDIRPLUS: {
      const offset = { position: bytes.readUInt32LE(BODY + 8), mark: bytes.readUInt32LE(BODY + 12) };
      return operations.readDirectory(request, readU64(bytes, BODY), offset, bytes.readUInt32LE(BODY + 16));
    }
    case Opcode.RELEASEDIR:
      request.reply();
      return operations.releaseDirectory(readU64(bytes, BODY));
    case Opcode.STATFS:
      return operations.usage(request);
    case Opcode.DESTROY:
      request.reply();
      return;
    default:
      // After ENOSYS the kernel stops asking, and does without extended attributes, flush, access and the like.
      request.fail(CHANGING_OPCODES.has(request.opcode) ? EROFS : ENOSYS);
  }
}

export function isSmallRead({ opcode, slot }: Request): boolean {
  return opcode === Opcode.READ && slot.bytes.readUInt32LE(BODY + 16) <= SMALL_READ_BYTES;
}

/** Decodes FORGET or BATCH_FORGET, which get no reply. */
export function dispatchForgets(request: Request, operations: Operations): void {
  const { bytes } = request.slot;
  if (request.opcode === Opcode.FORGET) {
    operations.forget(request.nodeId, readU64(bytes, BODY));
    return;
  }
  const end = BODY + 8 + 16 * bytes.readUInt32LE(BODY);
  for (let at = BODY + 8; at < end; at += 16) operations.forget(readU64(bytes, at), readU64(bytes, at + 8));
}
