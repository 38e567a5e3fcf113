import { isWithin } from '../options/settings.ts';
import { mountHolding, readMountTable, resolvePath } from '../supervisor/mount-table.ts';

/**
 * The mount point that holds a cache directory. Fails if the `former` one has gone from under it, since a cache that
 * was made anew there would fill another disk, usually the system's.
 */
export async function findHomeMount(directory: string, former: string | undefined): Promise<string | undefined> {
  const path = await resolvePath(directory);
  const home = mountHolding(path, readMountTable())?.mountPoint;
  if (former === undefined || !isWithin(path, former) || isWithin(home ?? '/', former)) return home;
  throw new Error(`its disk is no longer mounted on ${former}`);
}
