import { open } from 'node:fs/promises';
import { MiB } from '../agent/units.ts';
import type { StoredObject } from './bucket/objects.ts';
import { runOrThrow } from './run.ts';

/** Drops one file's clean pages from the kernel's cache, with `posix_fadvise`. */
export async function dropPages(path: string): Promise<void> {
  await runOrThrow('dd', [`if=${path}`, 'iflag=nocache', 'count=0', 'status=none']);
}

/** Whether a range of the file holds the object's bytes. Takes little memory. */
export async function rangeMatches(path: string, object: StoredObject, start: number, end: number): Promise<boolean> {
  await using file = await open(path);
  const buffer = Buffer.allocUnsafe(Math.min(end - start, MiB));
  let offset = start;
  for await (const expected of object.read(start, end, MiB)) {
    const { bytesRead } = await file.read(buffer, 0, expected.length, offset);
    if (!buffer.subarray(0, bytesRead).equals(expected)) return false;
    offset += bytesRead;
  }
  return end < object.size || (await file.read(Buffer.alloc(1), 0, 1, end)).bytesRead === 0;
}
