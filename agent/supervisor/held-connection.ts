import { closeSync, readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { lastSystemError, libc } from '../libc.ts';
import { KiB, MiB } from '../units.ts';
import { openFuseDevice } from './kernel-mount.ts';

const poll = libc.func('int poll(void *fds, ulong count, int timeout)');
const ioctl = libc.func('int ioctl(int fd, ulong request, void *argument)');
const FUSE_DEV_IOC_CLONE = 0x8004e500;
/** FORGET, INTERRUPT and BATCH_FORGET take no reply. */
const UNANSWERED_OPCODES = new Set([2, 36, 42]);
/** The kernel refuses a buffer that could not hold the largest write. */
const REQUEST_BYTES = MiB + 8 * KiB;
/** A reader that retries at once must not keep the supervisor from its other work. */
const MAX_REFUSALS_AT_ONCE = 1000;

/** The supervisor's hold on a FUSE connection. While it lasts, the mount outlives any serving process. */
export class HeldConnection {
  fd: number;

  constructor(fd: number) {
    this.fd = fd;
  }

  /** Whether the last mount of it is gone. The kernel knows by the time that `umount` returns. */
  hasEnded(): boolean {
    // With no events asked for, poll reports only errors.
    const pollfd = Buffer.alloc(8);
    pollfd.writeInt32LE(this.fd);
    return this.fd < 0 || poll(pollfd, 1, 0) > 0;
  }

  /** Fails what a dead server took and never answered: the kernel does so when the descriptor that read it closes. */
  failTakenRequests(): void {
    const clone = openFuseDevice();
    if (ioctl(clone, FUSE_DEV_IOC_CLONE, Uint32Array.of(this.fd)) !== 0) {
      const error = lastSystemError('ioctl');
      closeSync(clone);
      throw error;
    }
    closeSync(this.fd);
    this.fd = clone;
  }

  /** Answers the requests that wait in the kernel with EIO. */
  failWaitingRequests(): void {
    const request = Buffer.allocUnsafe(REQUEST_BYTES);
    const reply = Buffer.alloc(16);
    reply.writeUInt32LE(reply.length, 0);
    reply.writeInt32LE(-constants.errno.EIO, 4);
    try {
      for (let count = 0; count < MAX_REFUSALS_AT_ONCE; count++) {
        readSync(this.fd, request);
        request.copy(reply, 8, 8, 16);
        if (!UNANSWERED_OPCODES.has(request.readUInt32LE(4))) writeSync(this.fd, reply);
      }
    } catch {
      // Nothing more waits, a reader gave up, or the mount has ended.
    }
  }

  close(): void {
    if (this.fd >= 0) closeSync(this.fd);
    this.fd = -1;
  }
}
