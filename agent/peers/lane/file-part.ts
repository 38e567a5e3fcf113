import { readSync } from 'node:fs';
import { KiB } from '../../units.ts';

/** Part of a file that never makes its reader wait. */
export interface FilePart {
  readonly fd: number;
  readonly position: number;
  readonly length: number;
}

/** What is read at a time. It stays in the CPU's cache until it is sent. */
export const PIECE_BYTES: number = 128 * KiB;

const piece: Buffer = Buffer.allocUnsafeSlow(PIECE_BYTES);

export function skip({ fd, position, length }: FilePart, count: number): FilePart {
  return { fd, position: position + count, length: length - count };
}

/**
 * The part's first piece, good until this thread's next call. A frame must have the length that it announced, so what
 * the file lacks is given as zeros. The asker's check exposes them.
 */
export function readPiece({ fd, position, length }: FilePart): Buffer {
  const bytes = piece.subarray(0, length);
  try {
    return bytes.fill(0, readSync(fd, bytes, 0, bytes.length, position));
  } catch {
    return bytes.fill(0);
  }
}
