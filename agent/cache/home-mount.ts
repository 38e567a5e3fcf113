import { realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';

async function isMountPoint(path: string): Promise<boolean> {
  return path === '/' || (await stat(path)).dev !== (await stat(dirname(path))).dev;
}

export async function mountPointOf(directory: string): Promise<string> {
  let path = await realpath(directory);
  while (!(await isMountPoint(path))) path = dirname(path);
  return path;
}

/** A cache that was made anew beneath the mount point would fill another disk, usually the system's. */
export async function requireMounted(mountPoint: string): Promise<void> {
  if (!(await isMountPoint(mountPoint))) throw new Error(`its disk is no longer mounted on ${mountPoint}`);
}
