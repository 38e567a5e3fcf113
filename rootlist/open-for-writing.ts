import { constants } from 'node:fs';
import { open, statfs } from 'node:fs/promises';
import { constants as os } from 'node:os';
import { hasCode } from '../agent/errors.ts';
import { fcntl, lastSystemError } from '../agent/libc.ts';

const F_SETSIG = 10;
const F_SETLEASE = 1024;
const F_RDLCK = 0;
const F_UNLCK = 2;
/** NFS and SMB refuse a lease whenever the server has granted no delegation, writer or not. */
const NETWORK_FILE_SYSTEMS = new Set([0x6969, 0xff534d42, 0xfe534d42]);

/**
 * Whether a process on this machine has the file open for writing: the kernel then refuses a read lease.
 * `false` where it cannot be told, as for another user's file.
 */
export async function isOpenForWriting(path: string): Promise<boolean> {
  if (NETWORK_FILE_SYSTEMS.has((await statfs(path)).type)) return false;
  await using file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  // A writer that arrives while the lease is held raises a signal. SIGURG is ignored; the default, SIGIO, kills.
  if (fcntl(file.fd, F_SETSIG, os.signals.SIGURG) !== 0) return false;
  if (fcntl(file.fd, F_SETLEASE, F_RDLCK) !== 0) return hasCode(lastSystemError('fcntl'), 'EAGAIN');
  fcntl(file.fd, F_SETLEASE, F_UNLCK);
  return false;
}
