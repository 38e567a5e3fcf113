import { libc } from '../libc.ts';

const prctl = libc.func('int prctl(int option, const char *name)');
const PR_SET_NAME = 15;

/** For `top` and the kernel's log, which otherwise say `MainThread`. `process.title` would wipe the command line. */
export function nameProcess(name: string): void {
  prctl(PR_SET_NAME, name);
}
