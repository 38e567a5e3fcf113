import type { Slot } from './connection-state.ts';
import { OUT_HEADER_SIZE, readU64 } from './protocol.ts';

/** Delivers a whole reply, and frees the request's slot. `false` if the kernel no longer waits for it. */
export type Deliver = (request: Request, message: readonly Buffer[]) => boolean;

/** Replies are written synchronously, so all can share one header. */
const header = Buffer.alloc(OUT_HEADER_SIZE);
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
  readonly #deliver: Deliver;

  constructor(slot: Slot, deliver: Deliver) {
    this.slot = slot;
    this.opcode = slot.bytes.readUInt32LE(4);
    this.nodeId = readU64(slot.bytes, 16);
    this.threadId = slot.bytes.readUInt32LE(32);
    this.#deliver = deliver;
  }

  /** `true` if the kernel took the reply, and so holds whatever the reply grants. */
  reply(body: readonly Buffer[] = NO_BODY): boolean {
    return this.#send(0, body);
  }

  fail(errno: number): boolean {
    return this.#send(-errno, NO_BODY);
  }

  #send(error: number, body: readonly Buffer[]): boolean {
    if (!this.isWaiting) return false;
    this.isWaiting = false;
    let length = OUT_HEADER_SIZE;
    for (const part of body) length += part.length;
    header.writeUInt32LE(length, 0);
    header.writeInt32LE(error, 4);
    header.writeInt32LE(this.slot.bytes.readInt32LE(8), 8);
    header.writeInt32LE(this.slot.bytes.readInt32LE(12), 12);
    return this.#deliver(this, [header, ...body]);
  }
}
