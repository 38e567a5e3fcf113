import koffi from 'koffi';
import { type FilePart, skip } from './file-part.ts';
import type { Receiver } from './frames.ts';

/** A few milliseconds' worth. Then the thread's other jobs get their turn. */
const READS_A_TURN = 16;

/** How bytes cross a non-blocking socket. Nothing waits, and a failure throws. */
export interface Carrier {
  /** Reads the socket once. `true` if more may be there. */
  receive(receiver: Receiver): boolean;
  /** Both return how much they took. */
  send(bytes: Buffer, moreFollows: boolean): number;
  sendFile(part: FilePart): number;
  /** Whether all that was taken has gone to the socket. */
  flush(): boolean;
  close(): void;
}

interface Unsent {
  part: Buffer | FilePart;
  readonly onSent: (() => void) | undefined;
}

export function hungUp(): Error {
  return new Error('the peer hung up');
}

/**
 * One end of a lane's connection. Unlike a `net.Socket`, it can send files, and it asks where bytes belong only as it
 * reads them, so a receiver can take its memory back at any time.
 */
export class Wire {
  readonly #carrier: Carrier;
  readonly #poll: ReturnType<typeof koffi.node.poll>;
  readonly #unsent: Unsent[] = [];
  readonly #closing = Promise.withResolvers<Error>();
  #awaitsRoom = false;
  #isClosed = false;
  receiver: Receiver;
  /** Resolves with the cause. Nothing reaches the receiver after that. */
  readonly closed: Promise<Error> = this.#closing.promise;

  /** Takes over the carrier, also if it throws. */
  constructor(fd: number, carrier: Carrier, receiver: Receiver) {
    this.#carrier = carrier;
    this.receiver = receiver;
    try {
      this.#poll = koffi.node.poll(fd, { readable: true }, this.#onReady);
    } catch (error) {
      carrier.close();
      throw error;
    }
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Calls `onSent` once the parts are no longer needed: they were written, or the wire has closed. */
  send(parts: readonly (Buffer | FilePart)[], onSent?: () => void): void {
    if (this.#isClosed) {
      onSent?.();
      return;
    }
    for (const [at, part] of parts.entries())
      this.#unsent.push({ part, onSent: at === parts.length - 1 ? onSent : undefined });
    if (!this.#awaitsRoom) this.#sendUnsent();
  }

  close(cause: Error = hungUp()): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#poll.close();
    this.#carrier.close();
    for (const { onSent } of this.#unsent.splice(0)) onSent?.();
    this.#closing.resolve(cause);
  }

  /** After a negative `status`, libuv polls no more. */
  readonly #onReady = (status: unknown): void => {
    if (this.#awaitsRoom) this.#sendUnsent();
    try {
      for (let reads = 0; reads < READS_A_TURN && !this.#isClosed; reads++) {
        if (!this.#carrier.receive(this.receiver)) break;
      }
    } catch (error) {
      this.close(error as Error);
    }
    if (status !== 0) this.close();
  };

  #sendUnsent(): void {
    try {
      const writable = !(this.#offerUnsent() && this.#carrier.flush());
      if (writable !== this.#awaitsRoom) this.#poll.start({ readable: true, writable }, this.#onReady);
      this.#awaitsRoom = writable;
    } catch (error) {
      this.close(error as Error);
    }
  }

  /** Whether the carrier took it all. */
  #offerUnsent(): boolean {
    for (let next = this.#unsent[0]; next; next = this.#unsent[0]) {
      const { part } = next;
      const isBytes = Buffer.isBuffer(part);
      const count = isBytes ? this.#carrier.send(part, this.#unsent.length > 1) : this.#carrier.sendFile(part);
      if (count < part.length) {
        next.part = isBytes ? part.subarray(count) : skip(part, count);
        return false;
      }
      this.#unsent.shift();
      next.onSent?.();
    }
    return true;
  }
}
