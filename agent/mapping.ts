import koffi from 'koffi';
import { libc, mmap } from './libc.ts';
import { MiB } from './units.ts';
import { Advice, madvise } from './workers/memory-advice.ts';

const munmap = libc.func('int munmap(intptr_t address, size_t length)');

const MAP_SHARED = 1;
export const Access = { READ: 1, READ_WRITE: 3 } as const;

/** V8 counts a view as memory, so one for each mapping would set off full collections. Mappings share their region's. */
const REGION: number = 128 * MiB;
const views = new Map<number, ArrayBuffer>();

/** Plain data, so it can be posted to a worker. */
export interface Mapping {
  readonly address: number;
  readonly length: number;
}

/** `undefined` on failure, with the cause in `errno`. */
export function map(fd: number, position: number, length: number, access: number): Mapping | undefined {
  const address = Number(mmap(0, length, access, MAP_SHARED, fd, position));
  return address === -1 ? undefined : { address, length };
}

/** Comes before a mapping is read. It fails for a page that is missing, where touching that would raise SIGBUS. */
export function populate({ address, length }: Mapping): boolean {
  return madvise(address, length, Advice.POPULATE_READ) === 0;
}

export function unmap({ address, length }: Mapping): void {
  munmap(address, length);
}

/** For a mapping of at most `REGION`. Must not be used once that is unmapped. */
export function bytesOf({ address, length }: Mapping): Buffer {
  const start = address - (address % REGION);
  const view = views.get(start) ?? koffi.view(BigInt(start), 2 * REGION);
  views.set(start, view);
  return Buffer.from(view, address - start, length);
}
