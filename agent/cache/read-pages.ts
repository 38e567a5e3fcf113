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
  /** What the index says that the checksums are, in Latin-1. */
  readonly expected: string;
  readonly onTmpfs: boolean;
  /** The part that was asked for. */
  readonly wanted: Span;
}

/** Never waits and never fails. `true` if the pages were all in memory, and are right. */
export function readResidentPages(request: PageRead, memory: Buffer): boolean {
  const { fd, position, at, length } = request;
  if (!request.onTmpfs)
    return readIfResident(fd, memory.subarray(at, at + length), position) && isRight(request, memory);
  try {
    return readSync(fd, memory, at, length, position) === length && isRight(request, memory);
  } catch {
    return false;
  }
}

/** A worker's job. Says of each read whether its pages are there and right. */
export async function readPages(requests: readonly PageRead[], { memory }: JobContext): Promise<boolean[]> {
  const readFromDisk = async (request: PageRead): Promise<boolean> => {
    const { bytesRead } = await readAsync(request.fd, memory, request.at, request.length, request.position);
    return bytesRead === request.length && isRight(request, memory);
  };
  const reads = requests.map((request) => readResidentPages(request, memory) || readFromDisk(request));
  // Also after an error, the job may not end while another read still writes to the memory.
  await Promise.allSettled(reads);
  return Promise.all(reads);
}

function isRight(request: PageRead, memory: Buffer): boolean {
  const { pageSize, checksumsAt, expected } = request;
  writeChecksums(memory, request, pageSize, checksumsAt);
  return memory.toString('latin1', checksumsAt, checksumsAt + expected.length) === expected;
}
