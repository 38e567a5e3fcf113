// The same CRC as node:zlib's, at over twice its speed.
import { crc32 } from '@node-rs/crc32';
import type { Span } from './transfer.ts';

export const CHECKSUM_SIZE = 4;
const CRC_BITS = 32;

/** By page size: what each bit of a CRC turns into once another page follows the bytes that it covers. */
const carries = new Map<number, Int32Array>();

/** Writes the CRC-32 of each page of `span` to `memory`, starting at `checksumsAt`. */
export function writeChecksums(memory: Buffer, span: Span, pageSize: number, checksumsAt: number): void {
  const end = span.at + span.length;
  for (let at = span.at, to = checksumsAt; at < end; at += pageSize, to += CHECKSUM_SIZE) {
    memory.writeUInt32LE(crc32(memory.subarray(at, Math.min(at + pageSize, end))), to);
  }
}

/** Whether the pages of `bytes` have the checksums at `checksumsAt`. One pass over them all saves a fifth of the time. */
export function matchesChecksums(bytes: Buffer, pageSize: number, memory: Buffer, checksumsAt: number): boolean {
  const wholePages = Math.floor(bytes.length / pageSize);
  const tailAt = wholePages * pageSize;
  if (tailAt < bytes.length) {
    if (crc32(bytes.subarray(tailAt)) !== memory.readUInt32LE(checksumsAt + wholePages * CHECKSUM_SIZE)) return false;
  }
  return tailAt === 0 || crc32(bytes.subarray(0, tailAt)) === joinChecksums(memory, checksumsAt, wholePages, pageSize);
}

/** The CRC of several whole pages together. A CRC is linear, so it follows from theirs. */
function joinChecksums(memory: Buffer, checksumsAt: number, pages: number, pageSize: number): number {
  const carry = carryOver(pageSize);
  let joined = memory.readInt32LE(checksumsAt);
  for (let page = 1; page < pages; page++) {
    const before = joined;
    joined = memory.readInt32LE(checksumsAt + page * CHECKSUM_SIZE);
    for (let bit = 0; bit < CRC_BITS; bit++) joined ^= (carry[bit] ?? 0) & -((before >>> bit) & 1);
  }
  return joined >>> 0;
}

function carryOver(pageSize: number): Int32Array {
  let carry = carries.get(pageSize);
  if (!carry) {
    const zeros = Buffer.alloc(pageSize);
    carry = Int32Array.from({ length: CRC_BITS }, (_, bit) => crc32(zeros, 2 ** bit) ^ crc32(zeros));
    carries.set(pageSize, carry);
  }
  return carry;
}
