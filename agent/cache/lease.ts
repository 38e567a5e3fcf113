import { fcntl, lastSystemError } from '../libc.ts';

const F_SETSIG = 10;
const F_SETLEASE = 1024;
const F_GETLEASE = 1025;
const F_WRLCK = 1;
const F_UNLCK = 2;
const SIGURG = 23;

/** By descriptor. The kernel keeps one lease for each, which a seal and a change may share. */
const holders = new Map<number, number>();

/** A write lease. Whoever else opens or truncates the file then waits until all who took it have dropped it. */
export function takeLease(fd: number): boolean {
  // An open during the lease sends a signal. The default one is fatal; this one is ignored.
  fcntl(fd, F_SETSIG, SIGURG);
  if (fcntl(fd, F_SETLEASE, F_WRLCK) !== 0) return false;
  holders.set(fd, (holders.get(fd) ?? 0) + 1);
  return true;
}

export function dropLease(fd: number): void {
  const others = (holders.get(fd) ?? 1) - 1;
  if (others > 0) holders.set(fd, others);
  else {
    holders.delete(fd);
    fcntl(fd, F_SETLEASE, F_UNLCK);
  }
}

/** `false` once somebody is waiting for the lease to be dropped. */
export function isLeaseUnchallenged(fd: number): boolean {
  return fcntl(fd, F_GETLEASE, 0) === F_WRLCK;
}

/** Runs `work` with a lease, if one is to be had. `isAlone` tells whether nobody else has had the file, or wants it. */
export async function withLease<T>(fd: number, work: (isAlone: () => boolean) => Promise<T>): Promise<T> {
  const isHeld = takeLease(fd);
  try {
    return await work(() => isHeld && isLeaseUnchallenged(fd));
  } finally {
    if (isHeld) dropLease(fd);
  }
}

/**
 * Whether anything but `fd` has the file open or mapped; `undefined` where the file system cannot tell. The kernel
 * grants a write lease only to a file's sole user. Counting FUSE opens would not do: a passthrough mapping outlives
 * its release, and a reader outlives a killed agent.
 */
export function isOpenElsewhere(fd: number): boolean | undefined {
  if (!takeLease(fd)) return lastSystemError('fcntl').code === 'EAGAIN' ? true : undefined;
  dropLease(fd);
  return false;
}
