import { createHash } from 'node:crypto';
import { closeSync, openSync } from 'node:fs';
import { lastSystemError, libc } from '../libc.ts';
import { runtimeDir } from './runtime-dir.ts';

const fcntl = libc.func('int fcntl(int fd, int command, void *lock)');
const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const F_WRLCK = 1;
const F_UNLCK = 2;

/**
 * Named locks, each one byte of an empty file, so that none leaves a file behind. The kernel frees a lock when the
 * last process that holds its descriptor ends, however it ends.
 */
export class Lock implements Disposable {
  readonly fd: number = openSync(`${runtimeDir()}/locks`, 'a', 0o600);
  readonly #byte: bigint;

  constructor(name: string) {
    this.#byte = BigInt(createHash('sha256').update(name).digest().readUIntLE(0, 6));
  }

  /** A `struct flock`. */
  #request(): Buffer {
    const request = Buffer.alloc(32);
    request.writeInt16LE(F_WRLCK, 0);
    request.writeBigInt64LE(this.#byte, 8);
    request.writeBigInt64LE(1n, 16);
    return request;
  }

  tryTake(): boolean {
    if (fcntl(this.fd, F_OFD_SETLK, this.#request()) === 0) return true;
    const error = lastSystemError('fcntl');
    if (error.code === 'EAGAIN' || error.code === 'EACCES') return false;
    throw error;
  }

  isHeldElsewhere(): boolean {
    const request = this.#request();
    if (fcntl(this.fd, F_OFD_GETLK, request) !== 0) throw lastSystemError('fcntl');
    return request.readInt16LE(0) !== F_UNLCK;
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}
