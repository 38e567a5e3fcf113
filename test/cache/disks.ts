import { truncateSync } from 'node:fs';
import { run, runOrThrow, tempDir } from '../support/index.ts';

/** Mount options for a disk tier in `dir`. */
export const onDisk = (dir, more = {}) => ({
  g_tier_DadiDiskCacheCapacityMB: 64,
  g_tier_DadiDiskCachePath: dir,
  ...more,
});

/** A new file system, on a sparse image in `home`. */
export async function loopDisk(t, home, mkfsOptions = []) {
  const [dir, image] = [tempDir(t), `${home}/disk.img`];
  await runOrThrow('mkfs.ext4', ['-q', ...mkfsOptions, image, '128M']);
  await runOrThrow('mount', ['-o', 'loop', image, dir]);
  return { dir, image, device: (await runOrThrow('findmnt', ['-no', 'SOURCE', dir])).trim() };
}

/** Between `fill` and `free`, the pool beneath it has no room, so what the kernel writes back is lost. */
export async function thinDisk(t) {
  const pool = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', '-o', 'size=64m', 'tmpfs', pool]);
  const { dir } = await loopDisk(t, pool, ['-O', '^has_journal']);
  const fill = async () => {
    await runOrThrow('sync', ['-f', dir]);
    await run('dd', ['if=/dev/zero', `of=${pool}/other`, 'bs=1M']);
  };
  return { dir, fill, free: () => truncateSync(`${pool}/other`) };
}

/** The root of a new file system that `whileFrozen` can stop. */
export async function freezableDisk(t) {
  return (await loopDisk(t, tempDir(t))).dir;
}

/** Every write to the disk hangs until `work` ends. */
export async function whileFrozen(dir, work) {
  await runOrThrow('fsfreeze', ['--freeze', dir]);
  try {
    await work();
  } finally {
    await runOrThrow('fsfreeze', ['--unfreeze', dir]);
  }
}
