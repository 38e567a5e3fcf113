import { crc32 } from './crc32.ts';
import type { Span } from './transfer.ts';

export const CHECKSUM_SIZE = 4;
const BYTE_VALUES = 256;

/** By page size: what each value of each byte of a CRC turns into once another page follows the bytes that it covers. */
const carries = new Map<number, Int32Array>();

/** Writes the CRC-32 of each page of `span` to `memory`, starting at `checksumsAt`. */
export function writeChecksums(memory: Buffer, span: Span, pageSize: number, checksumsAt: number): void {
  const { buffer, byteOffset } = memory;
  const checksums = new DataView(buffer, byteOffset + checksumsAt);
  for (let done = 0, to = 0; done < span.length; done += pageSize, to += CHECKSUM_SIZE) {
    // Far cheaper to make than a `Buffer`.
    const page = new Uint8Array(buffer, byteOffset + span.at + done, Math.min(pageSize, span.length - done));
    checksums.setUint32(to, crc32(page), true);
  }
}

/** The CRC-32 of some bytes and then `span`, from that of those bytes. */
export function extendChecksum(checksum: number, memory: Buffer, { at, length }: Span): number {
  return length === 0 ? checksum : crc32(memory.subarray(at, at + length), checksum);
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
export function joinChecksums(memory: Buffer, checksumsAt: number, pages: number, pageSize: number): number {
  const carry = carryOver(pageSize);
  const checksums = new DataView(memory.buffer, memory.byteOffset + checksumsAt);
  let joined = 0;
  for (let page = 0; page < pages; page++) {
    const before = joined;
    joined = checksums.getInt32(page * CHECKSUM_SIZE, true);
    for (let byte = 0; byte < CHECKSUM_SIZE; byte++) {
      joined ^= carry[byte * BYTE_VALUES + ((before >>> (8 * byte)) & 0xff)] ?? 0;
    }
  }
  return joined >>> 0;
}

function carryOver(pageSize: number): Int32Array {
  let carry = carries.get(pageSize);
  if (!carry) {
    const zeros = Buffer.alloc(pageSize);
    carry = new Int32Array(CHECKSUM_SIZE * BYTE_VALUES);
    for (let bit = 0; bit < 8 * CHECKSUM_SIZE; bit++) {
      const carried = crc32(zeros, 2 ** bit) ^ crc32(zeros);
      const [row, value] = [Math.floor(bit / 8) * BYTE_VALUES, 2 ** (bit % 8)];
      for (let lower = 0; lower < value; lower++) carry[row + value + lower] = (carry[row + lower] ?? 0) ^ carried;
    }
    carries.set(pageSize, carry);
  }
  return carry;
}
