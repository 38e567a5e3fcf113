import { getSystemErrorMessage, getSystemErrorName } from 'node:util';
import koffi from 'koffi';

/** The C library, for the system calls that Node lacks. A module declares those that it alone uses. */
export const libc: ReturnType<typeof koffi.load> = koffi.load('libc.so.6');

type SystemCall = ReturnType<typeof libc.func>;

/** Node's own read would build an exception for every EAGAIN. */
export const read: SystemCall = libc.func('long read(int fd, void *buffer, size_t length)');
export const fcntl: SystemCall = libc.func('int fcntl(int fd, int command, long argument)');
export const fallocate: SystemCall = libc.func('int fallocate(int fd, int mode, int64_t offset, int64_t length)');
export const mmap: SystemCall = libc.func(
  'intptr_t mmap(intptr_t address, size_t length, int protection, int flags, int fd, long position)',
);
export const mount: SystemCall = libc.func(
  'int mount(const char *source, const char *target, const char *type, ulong flags, const char *data)',
);

/** The error of the call that has just failed on this thread, shaped like Node's own. */
export function lastSystemError(syscall: string): NodeJS.ErrnoException {
  const errno = -koffi.errno();
  const code = getSystemErrorName(errno);
  return Object.assign(new Error(`${code}: ${getSystemErrorMessage(errno)}, ${syscall}`), { code, errno, syscall });
}
