import { read, readSync } from 'node:fs';
import { promisify } from 'node:util';
import { writeChecksums } from '../workers/checksums.ts';
import type { JobContext } from '../workers/job.ts';
import type { Span } from '../workers/transfer.ts';
import { readIfResident } from './syscalls.ts';

const readAsync = promisify(read);

/** Whole pages of a cache file, and where they and their checksums go in shared memory. */
export interface PageRead extends Span {
  readonly fd: number;
  readonly position: number;
  readonly pageSize: number;
  readonly checksumsAt: number;
  readonly onTmpfs: boolean;
}

/** Safe on any event loop. `false` if the bytes are not all in memory. */
export function readResidentPages(request: PageRead, memory: Buffer): boolean {
  const { fd, position, at, length } = request;
  const whole = request.onTmpfs
    ? readSync(fd, memory, at, length, position) === length
    : readIfResident(fd, memory.subarray(at, at + length), position);
  if (whole) writeChecksums(memory, request, request.pageSize, request.checksumsAt);
  return whole;
}

/** A worker's job. `false` if the file is too short. */
export async function readPages(request: PageRead, { memory }: JobContext): Promise<boolean> {
  if (readResidentPages(request, memory)) return true;
  const { bytesRead } = await readAsync(request.fd, memory, request.at, request.length, request.position);
  writeChecksums(memory, request, request.pageSize, request.checksumsAt);
  return bytesRead === request.length;
}
