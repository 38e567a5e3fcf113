// The same CRC as node:zlib's, at over twice its speed.
import { crc32 } from '@node-rs/crc32';
import type { Span } from './transfer.ts';

export const CHECKSUM_SIZE = 4;

/** Writes the CRC-32 of each page of `span` to `memory`, starting at `checksumsAt`. */
export function writeChecksums(memory: Buffer, span: Span, pageSize: number, checksumsAt: number): void {
  const end = span.at + span.length;
  for (let at = span.at, to = checksumsAt; at < end; at += pageSize, to += CHECKSUM_SIZE) {
    memory.writeUInt32LE(crc32(memory.subarray(at, Math.min(at + pageSize, end))), to);
  }
}
