import { libc } from '../libc.ts';
import { MiB } from '../units.ts';

/** On x86-64, and on arm64 with pages of 4 KiB. It is also a multiple of every small page size in use. */
export const HUGE_PAGE: number = 2 * MiB;
export const Advice = { DONTNEED: 4, HUGEPAGE: 14, NOHUGEPAGE: 15, POPULATE_READ: 22, POPULATE_WRITE: 23 } as const;

export const madvise: ReturnType<typeof libc.func> = libc.func(
  'int madvise(uintptr_t address, size_t length, int advice)',
);

export function madviseOffThread(address: number, length: number, advice: number): Promise<number> {
  return new Promise((resolve) =>
    madvise.async(address, length, advice, (_: unknown, result: number) => resolve(result)),
  );
}
