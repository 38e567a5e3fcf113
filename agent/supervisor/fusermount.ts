import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants } from 'node:fs';
import { EfcError, hasCode } from '../errors.ts';
import { fcntl, lastSystemError } from '../libc.ts';
import { receiveDescriptor, socketPair } from './descriptor-passing.ts';
import { SUBTYPE } from './mount-table.ts';

const F_SETFL = 4;
/** It only makes a system call or two. */
const TIMEOUT_MS = 10_000;

/** mount(8) and systemd pass no PATH. */
export const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

async function fusermount(args: string[], socket: number | 'ignore'): Promise<void> {
  const env = { PATH: SYSTEM_PATH, _FUSE_COMMFD: '3' };
  const child = spawn('fusermount3', args, { env, stdio: ['ignore', 'ignore', 'pipe', socket], timeout: TIMEOUT_MS });
  let said = '';
  child.stderr?.on('data', (chunk) => {
    said += chunk;
  });
  const [code] = await once(child, 'close').catch((error) => {
    if (!hasCode(error, 'ENOENT')) throw error;
    throw new EfcError(
      'DENIED',
      'An ordinary user mounts through fusermount3. Install the package fuse3, or mount as root.',
    );
  });
  if (code === 0) return;
  throw new EfcError(
    'DENIED',
    `${said.trim() || 'fusermount3 failed'}. Use a directory that you own, or mount as root.`,
  );
}

/** Mounts as an ordinary user, and gives the non-blocking `/dev/fuse` descriptor. */
export async function mountAsUser(source: string, mountPoint: string, flags: readonly string[]): Promise<number> {
  const name = source.replace(/[\\,]/g, '\\$&');
  const options = [...flags, 'default_permissions', `subtype=${SUBTYPE}`, `fsname=${name}`].join(',');
  const [ours, theirs] = socketPair();
  try {
    await fusermount(['-o', options, '--', mountPoint], theirs);
    const fd = receiveDescriptor(ours);
    if (fcntl(fd, F_SETFL, constants.O_NONBLOCK) !== 0) throw lastSystemError('fcntl');
    return fd;
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

export function detachAsUser(mountPoint: string): Promise<void> {
  return fusermount(['-u', '-z', '--', mountPoint], 'ignore');
}
