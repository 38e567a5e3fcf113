import { readFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import koffi from 'koffi';
import { libc } from '../../agent/libc.ts';
import type { LocalMount } from '../../demo/local-mount.ts';
import { eventually } from '../support/index.ts';

export const text = (path: string) => readFile(path, 'utf8');

export const range = (count, start = 0) => Array.from({ length: count }, (_, index) => start + index);

/** Node has no name for ESTALE. */
export const codeOf = (error) => (error.errno === -constants.errno.ESTALE ? 'ESTALE' : error.code);

/** The error code of a call, or 'ok'. */
export const outcome = (call: Promise<unknown>) => call.then(() => 'ok', codeOf);

/** Past the time for which the kernel keeps a name, so that the agent is asked. */
export const outwaitKernel = () => sleep(600);

export const status = (mount: LocalMount) => mount.get('/v1/status');
export const clearListings = (mount: LocalMount) => mount.get('/v1/action/clear_readdir_cache');
export const clearMetadata = (mount: LocalMount) => mount.get('/v1/action/clear_metadata_cache');

/** How many opens were handed to the kernel. Fails with the reason where none can be, as before Linux 6.9. */
export async function passthroughOpens(mount: LocalMount) {
  const { fast_paths, reads } = await status(mount);
  if (fast_paths.passthrough) return reads.passthrough.count;
  throw new Error(`This test needs passthrough. ${fast_paths.passthrough_problem ?? 'The mount has it off.'}`);
}

/** Reads a file until an open of it is handed to the kernel. */
export function untilPassthrough(mount: LocalMount, name: string) {
  return eventually(async () => {
    const before = await passthroughOpens(mount);
    await readFile(mount.path(name));
    return (await passthroughOpens(mount)) > before;
  });
}

const opendir = libc.func('void *opendir(const char *path)');
const readdir = libc.func('void *readdir(void *stream)');
const telldir = libc.func('int64_t telldir(void *stream)');
const seekdir = libc.func('void seekdir(void *stream, int64_t offset)');
const rewinddir = libc.func('void rewinddir(void *stream)');
const closedir = libc.func('int closedir(void *stream)');

/** A directory stream of the C library's, since Node's has no offsets and no inode numbers. */
export function openStream(path: string) {
  const stream = opendir(path);
  if (!stream) throw new Error(`cannot open ${path}`);
  const entries = (limit = Number.POSITIVE_INFINITY) => {
    const found = [];
    while (found.length < limit) {
      const dirent = readdir(stream);
      if (!dirent) break;
      const bytes = Buffer.from(koffi.view(dirent, koffi.decode(dirent, 16, 'uint16_t')));
      found.push({ inode: bytes.readBigUInt64LE(0), name: bytes.toString('utf8', 19, bytes.indexOf(0, 19)) });
    }
    return found;
  };
  return {
    entries,
    names: (limit?: number) => entries(limit).map(({ name }) => name),
    tell: () => telldir(stream),
    seek: (offset: bigint) => seekdir(stream, offset),
    rewind: () => rewinddir(stream),
    [Symbol.dispose]: () => closedir(stream),
  };
}

/** Steps of changing size, so that nothing is read ahead in order. It visits each index once if `count` is a power of two. */
export function scattered(turn: number, count: number) {
  return ((turn * (turn + 1)) / 2) % count;
}
