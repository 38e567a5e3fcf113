import { statfs } from 'node:fs/promises';
import { promisify } from 'node:util';
import koffi from 'koffi';
import { fallocate, libc } from '../libc.ts';
import { MiB } from '../units.ts';

const getpagesize = libc.func('int getpagesize()');
const preadv2 = libc.func('long preadv2(int fd, void *vectors, int count, long position, int flags)');
/** The C library has no wrappers for these. */
const openat2 = libc.func('long syscall(long number, long directory, const char *path, void *how, size_t size)');
const cachestat = libc.func('long syscall(long number, long fd, void *range, void *counts, long flags)');
const fallocateOffThread = promisify(fallocate.async);

const RWF_NOWAIT = 8;
const PUNCH_HOLE_KEEP_SIZE = 3;
/** These two are the same on x86-64 and arm64. */
const OPENAT2 = 437;
const CACHESTAT = 451;
const AT_FDCWD = -100;
const RESOLVE_CACHED = 0x20n;
const FileSystem = { TMPFS: 0x01021994, EXT4: 0xef53, XFS: 0x58465342 } as const;

/** Gives a range's space back to the file system. `false` if it would not. */
export async function punchHole(fd: number, position: number, length: number): Promise<boolean> {
  return (await fallocateOffThread(fd, PUNCH_HOLE_KEEP_SIZE, position, length)) === 0;
}

/** Whether opening a file there needs no I/O once its name is cached. A network file system may still ask its server. */
export async function opensFromMemory(directory: string): Promise<boolean> {
  const stats = await statfs(directory).catch(() => undefined);
  return Object.values(FileSystem).some((type) => type === stats?.type);
}

/** A `struct open_how`: flags, mode and rules for the path. */
const how = BigUint64Array.of(0n, 0n, RESOLVE_CACHED);

/** Opens a file only if the kernel has its whole path cached, so it never waits for a disk to find it. */
export function openIfCached(path: string, flags: number): number | undefined {
  how[0] = BigInt(flags);
  const fd: number = openat2(OPENAT2, AT_FDCWD, path, how, how.byteLength);
  return fd < 0 ? undefined : fd;
}

const PAGE_BYTES: number = getpagesize();
/** The kernel takes up to 2 ms to count this much. */
export const PAGES_SPAN: number = 256 * MiB;
const span = BigUint64Array.of(0n, BigInt(PAGES_SPAN));
/** A `struct cachestat`: pages that are cached, dirty and being written, and two more counts. */
const counts = new BigUint64Array(5);

/** What the page cache holds of the `PAGES_SPAN` bytes at `position`, from Linux 6.5. */
export function pagesOf(
  fd: number,
  position: number,
): { readonly bytes: number; readonly areWritten: boolean } | undefined {
  span[0] = BigInt(position);
  if (cachestat(CACHESTAT, fd, span, counts, 0) !== 0) return undefined;
  return { bytes: Number(counts[0]) * PAGE_BYTES, areWritten: counts[1] === 0n && counts[2] === 0n };
}

const vector = new BigUint64Array(2);

/** Fills `target` only if the page cache holds all of it, so it never waits for a disk. */
export function readIfResident(fd: number, target: Buffer, position: number): boolean {
  vector[0] = koffi.address(target);
  vector[1] = BigInt(target.length);
  return preadv2(fd, vector, 1, position, RWF_NOWAIT) === target.length;
}
