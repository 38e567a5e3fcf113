import { getSystemErrorMessage, getSystemErrorName } from 'node:util';
import koffi from 'koffi';

/** The C library, for the system calls that Node lacks. A module declares those that it alone uses. */
export const libc: ReturnType<typeof koffi.load> = koffi.load('libc.so.6');

/** Node's own read would build an exception for every EAGAIN. */
export const read: ReturnType<typeof libc.func> = libc.func('long read(int fd, void *buffer, size_t length)');

/** The error of the call that has just failed on this thread, shaped like Node's own. */
export function lastSystemError(syscall: string): NodeJS.ErrnoException {
  const errno = -koffi.errno();
  const code = getSystemErrorName(errno);
  return Object.assign(new Error(`${code}: ${getSystemErrorMessage(errno)}, ${syscall}`), { code, errno, syscall });
}
