import { open } from 'node:fs/promises';
import { MiB } from '../agent/units.ts';
import { runOrThrow } from './run.ts';
import { matchesSeed } from './seeded-bytes.ts';

/** Drops one file's clean pages from the kernel's cache, with `posix_fadvise`. */
export async function dropPages(path: string): Promise<void> {
  await runOrThrow('dd', [`if=${path}`, 'iflag=nocache', 'count=0', 'status=none']);
}

/** Whether the file is exactly `seededBytes(seed, size)`. Takes little memory. */
export async function fileMatchesSeed(path: string, { size, seed }: { size: number; seed: number }): Promise<boolean> {
  await using file = await open(path);
  const buffer = Buffer.allocUnsafe(Math.min(size + 1, MiB));
  for (let offset = 0; ; ) {
    const { bytesRead } = await file.read(buffer, 0, buffer.length, offset);
    if (bytesRead === 0) return offset === size;
    if (!matchesSeed(buffer.subarray(0, bytesRead), seed, offset)) return false;
    offset += bytesRead;
  }
}
