import { KiB } from '../units.ts';
import type { Slot } from './connection-state.ts';
import { OUT_HEADER_SIZE, readU64 } from './protocol.ts';

/** Delivers a whole reply, and frees the request's slot. */
export interface Courier {
  /** Whether enough requests are in hand to show several readers. One alone is served faster without another thread. */
  readonly isBusy: boolean;
  /** `false` if the kernel no longer waits for it. */
  deliver(request: Request, message: readonly Buffer[]): boolean;
  deliverOffThread(request: Request, message: readonly Buffer[]): Promise<void>;
}

/** From this size, the kernel's copy of a reply costs more than handing it to another thread. */
const OFF_THREAD_BYTES = 512 * KiB;

/** Shared by the replies that are written synchronously. */
const sharedHeader = Buffer.alloc(OUT_HEADER_SIZE);
const NO_BODY: readonly Buffer[] = [];

/** One request of the kernel's. The first reply counts, and later ones return `false`. */
export class Request {
  readonly slot: Slot;
  readonly opcode: number;
  readonly nodeId: number;
  /** The calling thread, or 0 if it is outside the mounter's PID namespace. */
  readonly threadId: number;
  /** `false` once it is answered, interrupted or left to the next process. Check it after every wait. */
  isWaiting = true;
  /** Its caller has a signal to handle, and will soon get EINTR unless it is answered. */
  isInterrupted = false;
  readonly #courier: Courier;

  constructor(slot: Slot, courier: Courier) {
    this.slot = slot;
    this.opcode = slot.bytes.readUInt32LE(4);
    this.nodeId = readU64(slot.bytes, 16);
    this.threadId = slot.bytes.readUInt32LE(32);
    this.#courier = courier;
  }

  /** `true` if the kernel took the reply, and so holds whatever the reply grants. */
  reply(body: readonly Buffer[] = NO_BODY): boolean {
    return this.#send(0, body);
  }

  fail(errno: number): boolean {
    return this.#send(-errno, NO_BODY);
  }

  /** `data` must stay as it is until this returns, or the promise that it returns has resolved. */
  replyData(data: readonly Buffer[]): Promise<void> | undefined {
    if (!this.isWaiting || !this.#courier.isBusy || lengthOf(data) < OFF_THREAD_BYTES) return void this.reply(data);
    return this.#courier.deliverOffThread(this, this.#frame(Buffer.allocUnsafe(OUT_HEADER_SIZE), 0, data));
  }

  #send(error: number, body: readonly Buffer[]): boolean {
    return this.isWaiting && this.#courier.deliver(this, this.#frame(sharedHeader, error, body));
  }

  #frame(header: Buffer, error: number, body: readonly Buffer[]): Buffer[] {
    this.isWaiting = false;
    header.writeUInt32LE(OUT_HEADER_SIZE + lengthOf(body), 0);
    header.writeInt32LE(error, 4);
    header.writeInt32LE(this.slot.bytes.readInt32LE(8), 8);
    header.writeInt32LE(this.slot.bytes.readInt32LE(12), 12);
    return [header, ...body];
  }
}

function lengthOf(parts: readonly Buffer[]): number {
  let length = 0;
  for (const part of parts) length += part.length;
  return length;
}
