import { lastSystemError, libc } from '../libc.ts';
import type { ConnectionState } from './connection-state.ts';

const ioctl = libc.func('int ioctl(int fd, unsigned long request, void *argument)');

const BACKING_OPEN = 0x4010e501;
const BACKING_CLOSE = 0x4004e502;

/** Registers files that the kernel then reads in place of asking this process. */
export class Passthrough {
  readonly #fuseFd: number;
  readonly #state: ConnectionState;
  readonly #argument = Buffer.alloc(16);
  #isPermitted: boolean | undefined;

  constructor(fuseFd: number, state: ConnectionState) {
    this.#fuseFd = fuseFd;
    this.#state = state;
  }

  /** Why no file at all can be registered, if so. */
  obstacle(): string | undefined {
    if (!this.#state.hasPassthrough) return 'The kernel lacks FUSE passthrough. It needs Linux 6.9 or later.';
    // The kernel checks the privilege before it looks at the descriptor.
    this.#isPermitted ??= this.#call(BACKING_OPEN, -1) < 0 && lastSystemError('ioctl').code === 'EBADF';
    return this.#isPermitted ? undefined : 'Passthrough needs CAP_SYS_ADMIN. Mount as root.';
  }

  /** Returns a backing id. The kernel keeps its own reference to the file until the id and its opens are closed. */
  register(fd: number): number {
    const id = this.#call(BACKING_OPEN, fd);
    if (id < 0) throw lastSystemError('ioctl');
    this.#state.lastBackingId = id;
    return id;
  }

  /** Harmless on an id that is closed already, since the kernel hands ids out in rising order. */
  unregister(id: number): void {
    this.#call(BACKING_CLOSE, id);
  }

  /** For a file that may have been deleted: whoever lets go of it last waits while the disk frees its blocks. */
  unregisterOffThread(id: number): void {
    ioctl.async(this.#fuseFd, BACKING_CLOSE, Uint32Array.of(id), () => {});
  }

  /** Closes the id that a process may have got just before it died, with no time to record it. */
  closeStrays(idsInUse: ReadonlySet<number>): void {
    if (!this.#state.hasPassthrough) return;
    const last = this.#state.lastBackingId;
    for (const id of [last, last + 1]) if (!idsInUse.has(id)) this.unregister(id);
  }

  #call(request: number, value: number): number {
    this.#argument.writeInt32LE(value, 0);
    return ioctl(this.#fuseFd, request, this.#argument);
  }
}
