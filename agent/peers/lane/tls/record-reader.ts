import { KiB } from '../../../units.ts';
import type { ClearCarrier } from '../clear-carrier.ts';
import type { Receiver } from '../frames.ts';
import { hungUp } from '../wire.ts';
import {
  addressOf,
  ContentType,
  KEY_UPDATE,
  MAX_CONTENT,
  RECORD_HEADER_SIZE,
  RECORD_MARK,
  RECORD_OVERHEAD,
  RecordCipher,
} from './record-cipher.ts';

/** The first byte of a message that offers to resume a session, which `node:tls` sends. */
const NEW_SESSION_TICKET = 4;

// One of each serves the thread, as a read is used up before the next. They are small enough to stay in the CPU's cache.
const inbox: Buffer = Buffer.allocUnsafeSlow(256 * KiB);
const content: Buffer = Buffer.allocUnsafeSlow(MAX_CONTENT + 1);
const [inboxAddress, contentAddress] = [addressOf(inbox), addressOf(content)];

/** The length of the content of the record at `at`, with any padding. -1 unless the record is whole by `end`. */
function lengthAt(at: number, end: number): number {
  if (end - at < RECORD_HEADER_SIZE) return -1;
  const length = RECORD_HEADER_SIZE + inbox.readUInt16BE(at + 3) - RECORD_OVERHEAD;
  if (inbox.readUIntBE(at, 3) !== RECORD_MARK || length < 0 || length > MAX_CONTENT)
    throw new Error('the peer sent a bad record');
  return at + length + RECORD_OVERHEAD <= end ? length : -1;
}

/** Takes TLS 1.3 records from a socket, and decrypts them straight into a receiver's memory where that is allowed. */
export class RecordReader {
  readonly #socket: ClearCarrier;
  readonly #cipher: RecordCipher;
  /** The start of a record that has not all come. */
  readonly #partial = Buffer.allocUnsafeSlow(MAX_CONTENT + RECORD_OVERHEAD);
  #partialLength = 0;

  constructor(socket: ClearCarrier, secret: Buffer) {
    this.#socket = socket;
    this.#cipher = new RecordCipher(secret, 'receiving');
  }

  receive(receiver: Receiver): boolean {
    const kept = this.#partial.copy(inbox, 0, 0, this.#partialLength);
    const end = kept + this.#socket.read(inbox.subarray(kept));
    let at = 0;
    for (let length = lengthAt(at, end); length >= 0; length = lengthAt(at, end)) {
      const next = receiver.takesUnchecked ? this.#openInto(receiver, at, end) : at;
      at = next > at ? next : this.#openAside(receiver, at, length);
    }
    this.#partialLength = inbox.copy(this.#partial, 0, at, end);
    return end === inbox.length;
  }

  free(): void {
    this.#cipher.free();
  }

  /** Takes the plain data records from `from` on that fit the receiver's space, and returns where they end. */
  #openInto(receiver: Receiver, from: number, end: number): number {
    const space = receiver.space();
    const address = addressOf(space);
    let at = from;
    let filled = 0;
    for (let length = lengthAt(at, end); length > 0 && filled + length <= space.length; length = lengthAt(at, end)) {
      if (this.#cipher.open(inboxAddress + at, address + filled, length) !== ContentType.data) break;
      this.#cipher.sequence++;
      at += length + RECORD_OVERHEAD;
      filled += length;
    }
    if (filled > 0) receiver.advance(filled);
    return at;
  }

  /** Takes one record of any kind, of which the receiver sees nothing until it is proved. Returns where it ends. */
  #openAside(receiver: Receiver, at: number, length: number): number {
    content[length] = this.#cipher.open(inboxAddress + at, contentAddress, length);
    this.#cipher.sequence++;
    let typeAt = length;
    while (typeAt > 0 && content[typeAt] === 0) typeAt--;
    const message = content.subarray(0, typeAt);
    if (content[typeAt] === ContentType.data) {
      for (let done = 0, count = 0; done < typeAt; done += count) {
        count = message.copy(receiver.space(), 0, done);
        receiver.advance(count);
      }
    } else if (content[typeAt] !== ContentType.handshake) throw hungUp();
    else if (message.equals(KEY_UPDATE)) this.#cipher.updateKey();
    else if (message[0] !== NEW_SESSION_TICKET) throw new Error('the peer sent a bad record');
    return at + length + RECORD_OVERHEAD;
  }
}
