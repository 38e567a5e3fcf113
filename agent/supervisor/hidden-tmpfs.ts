import { closeSync, fstatSync, statSync } from 'node:fs';
import { libc } from '../libc.ts';

/** The C library has no wrappers for these before 2.36. The numbers are the same on x86-64 and arm64. */
const fsopen = libc.func('long syscall(long number, const char *type, long flags)');
const fsconfig = libc.func(
  'long syscall(long number, long fd, long command, const char *key, const char *value, long)',
);
const fsmount = libc.func('long syscall(long number, long fd, long flags, long attributes)');
const Call = { FSOPEN: 430, FSCONFIG: 431, FSMOUNT: 432 } as const;
const CLOEXEC = 1;
const SET_STRING = 1;
const CREATE = 6;

export interface HiddenTmpfs {
  /** Its root, for other processes too, until this one closes `fd`. */
  readonly path: string;
  readonly fd: number;
}

/** /proc may be another PID namespace's. */
function leadsTo(path: string, fd: number): boolean {
  try {
    return statSync(path).dev === fstatSync(fd).dev;
  } catch {
    return false;
  }
}

/** A tmpfs that is mounted nowhere, so that no other program fills or cleans it. It needs root and Linux 5.2. */
export function makeHiddenTmpfs(): HiddenTmpfs | undefined {
  const context: number = fsopen(Call.FSOPEN, 'tmpfs', CLOEXEC);
  if (context < 0) return undefined;
  const isMade =
    fsconfig(Call.FSCONFIG, context, SET_STRING, 'mode', '700', 0) === 0 &&
    fsconfig(Call.FSCONFIG, context, CREATE, null, null, 0) === 0;
  const fd: number = isMade ? fsmount(Call.FSMOUNT, context, CLOEXEC, 0) : -1;
  closeSync(context);
  if (fd < 0) return undefined;
  const path = `/proc/${process.pid}/fd/${fd}`;
  if (leadsTo(path, fd)) return { path, fd };
  closeSync(fd);
  return undefined;
}
