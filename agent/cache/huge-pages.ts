import { readFileSync } from 'node:fs';
import { readdir, stat, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { libc } from '../libc.ts';
import { MiB } from '../units.ts';

const mount = libc.func(
  'int mount(const char *source, const char *target, const char *type, ulong flags, const char *data)',
);
const mmap = libc.func('intptr_t mmap(void *hint, size_t length, int protection, int flags, int fd, long position)');
const munmap = libc.func('int munmap(intptr_t address, size_t length)');
const madvise = libc.func('int madvise(intptr_t address, size_t length, int advice)');
const madviseOffThread = promisify(madvise.async);

const HUGE_PAGE = 2 * MiB;
const NOSUID_NODEV = 6;
const PROT_READ = 1;
const MAP_SHARED = 1;
const MADV_HUGEPAGE = 14;
const MADV_POPULATE_READ = 22;

/**
 * Puts a tmpfs that can give huge pages on an empty directory, and returns whether `path` is such a mount. They are
 * read two to three times as fast as the small ones of /dev/shm. Whoever removes the directory must unmount it.
 */
export async function ensureHugeTmpfs(path: string): Promise<boolean> {
  if ((await stat(path)).dev !== (await stat(dirname(path))).dev) return true;
  if ((await readdir(path)).length > 0 || hugePageSize() !== HUGE_PAGE) return false;
  const { blocks, bsize } = await statfs(path);
  return (
    mount(
      'efc-agent-memory',
      path,
      'tmpfs',
      NOSUID_NODEV,
      `huge=advise,mode=700,nr_inodes=0,size=${blocks * bsize}`,
    ) === 0
  );
}

/**
 * Backs the whole huge pages within a range that is about to be written. Asking each time, where `huge=always` would
 * not need to, keeps a lone block from taking more memory than the capacity counts. Failing costs only speed.
 */
export async function allocateHugePages(fd: number, position: number, length: number): Promise<void> {
  const start = Math.ceil(position / HUGE_PAGE) * HUGE_PAGE;
  const size = Math.floor((position + length) / HUGE_PAGE) * HUGE_PAGE - start;
  const address = size > 0 ? mmap(null, size, PROT_READ, MAP_SHARED, fd, start) : -1;
  if (address === -1) return;
  if (madvise(address, size, MADV_HUGEPAGE) === 0) await madviseOffThread(address, size, MADV_POPULATE_READ);
  munmap(address, size);
}

function hugePageSize(): number {
  try {
    return Number(readFileSync('/sys/kernel/mm/transparent_hugepage/hpage_pmd_size', 'latin1'));
  } catch {
    return 0;
  }
}
