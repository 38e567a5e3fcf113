import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import koffi from 'koffi';
import { lastSystemError, libc, read } from '../../libc.ts';
import { KiB } from '../../units.ts';
import { type FilePart, readPiece } from './file-part.ts';
import type { Receiver } from './frames.ts';
import { type Carrier, hungUp } from './wire.ts';

const send = libc.func('long send(int fd, const void *buffer, size_t length, int flags)');
const sendfile = libc.func('long sendfile(int socket, int fd, void *position, size_t length)');

const { EAGAIN } = constants.errno;
const MSG_MORE = 0x8000;
/** So that it is still in the CPU's cache when it is checksummed. */
const MAX_READ_BYTES = 256 * KiB;

const filePosition = new BigInt64Array(1);

function zeroIfWaiting(syscall: string): 0 {
  if (koffi.errno() !== EAGAIN) throw lastSystemError(syscall);
  return 0;
}

/** Bytes as they are. A file's pages go to the network with no copy. */
export class ClearCarrier implements Carrier {
  readonly #fd: number;

  constructor(fd: number) {
    this.#fd = fd;
  }

  /** Returns the count, which is 0 if nothing has come. */
  read(into: Buffer, length: number = into.length): number {
    const count: number = read(this.#fd, into, length);
    if (count === 0) throw hungUp();
    return count > 0 ? count : zeroIfWaiting('read');
  }

  receive(receiver: Receiver): boolean {
    const space = receiver.space();
    const length = Math.min(space.length, MAX_READ_BYTES);
    const count = this.read(space, length);
    if (count > 0) receiver.advance(count);
    return count === length;
  }

  send(bytes: Buffer, moreFollows: boolean): number {
    const count: number = send(this.#fd, bytes, bytes.length, moreFollows ? MSG_MORE : 0);
    return count >= 0 ? count : zeroIfWaiting('send');
  }

  sendFile(part: FilePart): number {
    filePosition[0] = BigInt(part.position);
    const count: number = sendfile(this.#fd, part.fd, filePosition, part.length);
    if (count > 0) return count;
    if (count < 0 && koffi.errno() === EAGAIN) return 0;
    // If it was the socket that failed and not the file, this throws.
    return this.send(readPiece(part), false);
  }

  flush(): boolean {
    return true;
  }

  close(): void {
    closeSync(this.#fd);
  }
}
