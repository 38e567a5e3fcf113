import { closeSync, constants, openSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { EfcError, hasCode, messageOf } from '../errors.ts';
import { lastSystemError, libc, mount } from '../libc.ts';
import { detachAsUser, mountAsUser } from './fusermount.ts';
import { FILE_SYSTEM_TYPE, mountAt, readMountTable } from './mount-table.ts';
import { GROUP_ID, USER_ID } from './runtime-dir.ts';

const umount2 = libc.func('int umount2(const char *target, int flags)');

const MOUNT_FLAGS = { ro: 1, nosuid: 2, nodev: 4, noexec: 8, noatime: 1024 };
type MountFlag = keyof typeof MOUNT_FLAGS;
const MNT_DETACH = 2;
const UMOUNT_NOFOLLOW = 8;

/** The largest FUSE read. The kernel's default of 128 would take eight requests for each. */
export const READ_AHEAD_KB = 1024;

export function openFuseDevice(): number {
  try {
    return openSync('/dev/fuse', constants.O_RDWR | constants.O_NONBLOCK);
  } catch (error) {
    const isDenied = hasCode(error, 'EACCES') || hasCode(error, 'EPERM');
    const cure = isDenied ? 'Mount as root, or get access to it' : "Run 'modprobe fuse'";
    throw new EfcError(
      'DENIED',
      `Cannot open /dev/fuse (${messageOf(error)}). ${cure}; a container needs --device /dev/fuse.`,
    );
  }
}

function flagsOf(generic: readonly string[]): MountFlag[] {
  const flags: MountFlag[] = ['ro', 'nosuid', 'nodev'];
  if (generic.lastIndexOf('noexec') > generic.lastIndexOf('exec')) flags.push('noexec');
  if (generic.lastIndexOf('noatime') > generic.lastIndexOf('atime')) flags.push('noatime');
  return flags;
}

/** Mounts, and gives the non-blocking `/dev/fuse` descriptor on which the kernel's INIT waits. */
export async function mountFuse(source: string, mountPoint: string, generic: readonly string[]): Promise<number> {
  const flags = flagsOf(generic);
  if (USER_ID !== 0) return mountAsUser(source, mountPoint, flags);
  const fd = openFuseDevice();
  const data = `fd=${fd},rootmode=40000,user_id=${USER_ID},group_id=${GROUP_ID},allow_other,default_permissions`;
  const bits = flags.reduce((sum, flag) => sum | MOUNT_FLAGS[flag], 0);
  if (mount(source, mountPoint, FILE_SYSTEM_TYPE, bits, data) === 0) return fd;
  const error = lastSystemError('mount');
  closeSync(fd);
  const isDenied = error.code === 'EPERM' || error.code === 'EACCES';
  const cure = isDenied ? 'Mounting needs CAP_SYS_ADMIN: a container needs --cap-add SYS_ADMIN' : 'Check the directory';
  throw new EfcError('DENIED', `The kernel refused to mount ${mountPoint} (${error.message}). ${cure}.`);
}

/** Takes a mount out of the tree at once, even if it is busy or dead. */
export async function detach(mountPoint: string): Promise<void> {
  if (USER_ID !== 0) return detachAsUser(mountPoint);
  if (umount2(mountPoint, MNT_DETACH | UMOUNT_NOFOLLOW) !== 0) throw lastSystemError(`umount ${mountPoint}`);
}

/** Detaches a file system and its bind mounts. What has since been mounted over one is not ours to remove. */
export async function detachEverywhere(device: string): Promise<void> {
  for (const { mountPoint } of readMountTable()
    .filter((entry) => entry.device === device)
    .reverse()) {
    if (mountAt(mountPoint)?.device === device) await detach(mountPoint);
  }
}

export function readAheadFile(device: string): string {
  return `/sys/class/bdi/${device}/read_ahead_kb`;
}

/** Only after INIT, which lowers it again. It needs root and a writable /sys. */
export function raiseReadAhead(device: string): Promise<void> {
  return writeFile(readAheadFile(device), String(READ_AHEAD_KB));
}
