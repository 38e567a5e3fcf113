// A write ends in the page cache, and the disk may refuse it later. The file then reads as zeros once its pages go.
import { lastSystemError, libc } from '../libc.ts';

const hintCall = libc.func('int fcntl(int fd, int command, void *hint)');
const syncFileRange = libc.func('int sync_file_range(int fd, int64_t offset, int64_t length, uint flags)');

const F_GET_RW_HINT = 1035;
const F_SET_RW_HINT = 1036;
/** Says nothing of the data's lifetime, but differs from the 0 of an inode that has just been loaded. */
const RWH_WRITE_LIFE_NONE = 1n;
const SYNC_FILE_RANGE_WAIT_BEFORE = 1;
/** No page lies there, so there is nothing to wait for. */
const PAST_ANY_FILE = 2 ** 52;
/** A sandbox's ways to refuse the call. */
const REFUSALS = ['ENOSYS', 'EPERM', 'EINVAL'];

const hint = new BigUint64Array(1);

/** The kernel forgets a failed write-back when it drops the inode from memory. This mark goes at the same moment. */
export function watchWriteBack(fd: number): void {
  hint[0] = RWH_WRITE_LIFE_NONE;
  hintCall(fd, F_SET_RW_HINT, hint);
}

export function isWriteBackWatched(fd: number): boolean {
  return hintCall(fd, F_GET_RW_HINT, hint) === 0 && hint[0] === RWH_WRITE_LIFE_NONE;
}

/** Never waits. A failure is told to the first who asks, and to no descriptor that is opened after that. */
export function hasWriteBackFailed(fd: number): boolean {
  if (syncFileRange(fd, PAST_ANY_FILE, 1, SYNC_FILE_RANGE_WAIT_BEFORE) === 0) return false;
  return !REFUSALS.includes(lastSystemError('sync_file_range').code ?? '');
}
