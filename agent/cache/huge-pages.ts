import { readFileSync } from 'node:fs';
import { readdir, stat, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { mount } from '../libc.ts';
import { Access, map, unmap } from '../mapping.ts';
import { Advice, HUGE_PAGE, madvise, madviseOffThread } from '../workers/memory-advice.ts';

const NOSUID_NODEV = 6;

/**
 * Puts a tmpfs that can give huge pages on an empty directory, and returns whether `path` is such a mount. They are
 * read two to three times as fast as the small ones of /dev/shm. Whoever removes the directory must unmount it.
 */
export async function ensureHugeTmpfs(path: string): Promise<boolean> {
  if ((await stat(path)).dev !== (await stat(dirname(path))).dev) return true;
  if ((await readdir(path)).length > 0 || hugePageSize() !== HUGE_PAGE) return false;
  // Before Linux 5.14, `keepEndsSmall` could not work.
  if (madvise(0, 0, Advice.POPULATE_READ) !== 0) return false;
  const { blocks, bsize } = await statfs(path);
  return (
    mount(
      'efc-agent-memory',
      path,
      'tmpfs',
      NOSUID_NODEV,
      `huge=within_size,mode=700,nr_inodes=0,size=${blocks * bsize}`,
    ) === 0
  );
}

/**
 * Gives small pages to the ends of a range that do not fill a huge page, before it is written. They would otherwise
 * take more memory than the capacity counts. Whole huge pages come with the write, which spares clearing them.
 */
export async function keepEndsSmall(fd: number, position: number, length: number): Promise<void> {
  const end = position + length;
  const wholeFrom = Math.min(end, Math.ceil(position / HUGE_PAGE) * HUGE_PAGE);
  const wholeTo = Math.max(wholeFrom, Math.floor(end / HUGE_PAGE) * HUGE_PAGE);
  if (position < wholeFrom) await allocateSmallPages(fd, position, wholeFrom - position);
  if (wholeTo < end) await allocateSmallPages(fd, wholeTo, end - wholeTo);
}

async function allocateSmallPages(fd: number, position: number, length: number): Promise<void> {
  const mapping = map(fd, position, length, Access.READ);
  const done =
    mapping &&
    madvise(mapping.address, length, Advice.NOHUGEPAGE) === 0 &&
    (await madviseOffThread(mapping.address, length, Advice.POPULATE_READ)) === 0;
  if (mapping) unmap(mapping);
  if (!done) throw Object.assign(new Error('no room'), { code: 'ENOSPC' });
}

function hugePageSize(): number {
  try {
    return Number(readFileSync('/sys/kernel/mm/transparent_hugepage/hpage_pmd_size', 'latin1'));
  } catch {
    return 0;
  }
}
