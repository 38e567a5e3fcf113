import { read, readSync } from 'node:fs';
import { promisify } from 'node:util';
import { bytesOf, type Mapping, populate } from '../mapping.ts';
import { matchesChecksums } from '../workers/checksums.ts';
import { givingWay } from '../workers/give-way.ts';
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
  // This also starts the disk on the pages that are not in memory, so they need only one I/O thread to wait for them.
  const areRight = requests.map((request) => readResidentPages(request, memory));
  for (const [at, request] of requests.entries()) {
    if (areRight[at]) continue;
    const { bytesRead } = await readAsync(request.fd, memory, request.at, request.length, request.position);
    areRight[at] = bytesRead === request.length && isRight(request, memory);
  }
  return areRight;
}

/** Mapped blocks, and where each one's checksums lie in shared memory. */
interface MappedBlocks {
  readonly mapping: Mapping;
  readonly blockSize: number;
  readonly pageSize: number;
  readonly checksumsAt: readonly number[];
}

/** A worker's job. Says whether all the blocks are there and right. */
export function checkMapping(
  { mapping, blockSize, pageSize, checksumsAt }: MappedBlocks,
  { memory }: JobContext,
): boolean {
  if (!populate(mapping)) return false;
  const bytes = bytesOf(mapping);
  const isBlockRight = (at: number, block: number): boolean =>
    matchesChecksums(bytes.subarray(block * blockSize, (block + 1) * blockSize), pageSize, memory, at);
  return givingWay(() => checksumsAt.every(isBlockRight));
}

/** Whether the pages are right. They lie at `at` in `source`, by default where they were to be read to. */
export function isRight(request: PageRead, memory: Buffer, source: Buffer = memory, at: number = request.at): boolean {
  const { length, pageSize, checksumsAt, expected } = request;
  memory.write(expected, checksumsAt, 'latin1');
  return matchesChecksums(source.subarray(at, at + length), pageSize, memory, checksumsAt);
}
