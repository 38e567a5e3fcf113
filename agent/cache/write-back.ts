// A write ends in the page cache, and the disk may refuse it later. The file then reads as zeros once its pages go.
import { lastSystemError, libc } from '../libc.ts';

const hintCall = libc.func('int fcntl(int fd, int command, void *hint)');
const syncFileRange = libc.func('int sync_file_range(int fd, int64_t offset, int64_t length, uint flags)');

const F_GET_RW_HINT = 1035;
const F_SET_RW_HINT = 1036;
/** Hints of the data's lifetime: none, and short. They are kept in memory alone, and an inode is loaded with 0. */
const Mark = { WATCHED: 1n, FAILED: 2n } as const;
const SYNC_FILE_RANGE_WAIT_BEFORE = 1;
/** No page lies there, so there is nothing to wait for. */
const PAST_ANY_FILE = 2 ** 52;
/** A sandbox's ways to refuse the call. */
const REFUSALS = ['ENOSYS', 'EPERM', 'EINVAL'];

const hint = new BigUint64Array(1);

function markOf(fd: number): bigint | undefined {
  return hintCall(fd, F_GET_RW_HINT, hint) === 0 ? hint[0] : undefined;
}

function setMark(fd: number, mark: bigint): void {
  hint[0] = mark;
  hintCall(fd, F_SET_RW_HINT, hint);
}

/** The kernel forgets a failed write-back when it drops the inode from memory. This mark goes at the same moment. */
export function watchWriteBack(fd: number): void {
  if (markOf(fd) !== Mark.FAILED) setMark(fd, Mark.WATCHED);
}

/** Whether the inode has stayed in memory since `watchWriteBack`, whatever became of its writes. */
export function isWriteBackWatched(fd: number): boolean {
  return Boolean(markOf(fd));
}

/** Never waits. The kernel tells only the first who asks, so a failure is marked for the next process too. */
export function hasWriteBackFailed(fd: number): boolean {
  if (syncFileRange(fd, PAST_ANY_FILE, 1, SYNC_FILE_RANGE_WAIT_BEFORE) === 0) return markOf(fd) === Mark.FAILED;
  if (REFUSALS.includes(lastSystemError('sync_file_range').code ?? '')) return false;
  setMark(fd, Mark.FAILED);
  return true;
}
