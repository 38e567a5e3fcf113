import { runOrThrow, tempDir } from '../support/index.ts';

/** Mount options for a disk tier in `dir`. */
export const onDisk = (dir, more = {}) => ({
  g_tier_DadiDiskCacheCapacityMB: 64,
  g_tier_DadiDiskCachePath: dir,
  ...more,
});

/** The root of a new file system that `whileFrozen` can stop. */
export async function freezableDisk(t) {
  const [dir, image] = [tempDir(t), `${tempDir(t)}/disk.img`];
  await runOrThrow('mkfs.ext4', ['-q', image, '128M']);
  await runOrThrow('mount', ['-o', 'loop', image, dir]);
  return dir;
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
