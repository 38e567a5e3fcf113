import { KiB } from '../../../units.ts';
import type { ClearCarrier } from '../clear-carrier.ts';
import { type FilePart, PIECE_BYTES, readPiece, skip } from '../file-part.ts';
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

/** A piece as records, and a key update among them. */
const PIECE_ROOM = (PIECE_BYTES / MAX_CONTENT) * (MAX_CONTENT + RECORD_OVERHEAD) + KEY_UPDATE.length + RECORD_OVERHEAD;
/** With room for the headers of frames. */
const OUTBOX_BYTES = 2 * PIECE_ROOM + KiB;
/** RFC 8446, 5.5 allows AES-GCM 2^24.5 records under one key. */
const RECORDS_A_KEY = 2 ** 24;

/** Only a lane whose socket is full keeps an outbox, so the others share one. */
let spareOutbox: Buffer | undefined;

/** Encrypts bytes from where they lie into TLS 1.3 records, and sends many at a time. */
export class RecordWriter {
  readonly #socket: ClearCarrier;
  readonly #cipher: RecordCipher;
  readonly #recordsAKey: number;
  #outbox: Buffer | undefined;
  #sent = 0;
  #filled = 0;

  constructor(socket: ClearCarrier, secret: Buffer, recordsAKey: number = RECORDS_A_KEY) {
    this.#socket = socket;
    this.#cipher = new RecordCipher(secret, 'sending');
    this.#recordsAKey = recordsAKey;
  }

  send(bytes: Buffer): number {
    const address = addressOf(bytes);
    let done = 0;
    for (; done < bytes.length && this.#makeRoom(); done += PIECE_BYTES) {
      this.#sealPiece(address + done, Math.min(PIECE_BYTES, bytes.length - done));
    }
    return Math.min(done, bytes.length);
  }

  sendFile(part: FilePart): number {
    let done = 0;
    while (done < part.length && this.#makeRoom()) done += this.send(readPiece(skip(part, done)));
    return done;
  }

  flush(): boolean {
    if (!this.#outbox) return true;
    this.#sent += this.#socket.send(this.#outbox.subarray(this.#sent, this.#filled), false);
    if (this.#sent < this.#filled) return false;
    spareOutbox = this.#outbox;
    this.#outbox = undefined;
    this.#sent = 0;
    this.#filled = 0;
    return true;
  }

  free(): void {
    this.#cipher.free();
  }

  #makeRoom(): boolean {
    return this.#filled + PIECE_ROOM <= OUTBOX_BYTES || this.flush();
  }

  #sealPiece(address: number, length: number): void {
    if (!this.#outbox) [this.#outbox, spareOutbox] = [spareOutbox ?? Buffer.allocUnsafeSlow(OUTBOX_BYTES), undefined];
    const outbox = this.#outbox;
    const outboxAddress = addressOf(outbox);
    const seal = (content: number, size: number, type: number): void => {
      outbox.writeUIntBE(RECORD_MARK, this.#filled, 3);
      outbox.writeUInt16BE(size + RECORD_OVERHEAD - RECORD_HEADER_SIZE, this.#filled + 3);
      this.#cipher.seal(outboxAddress + this.#filled, content, size, type);
      this.#filled += size + RECORD_OVERHEAD;
    };
    if (this.#cipher.sequence >= this.#recordsAKey) {
      seal(addressOf(KEY_UPDATE), KEY_UPDATE.length, ContentType.handshake);
      this.#cipher.updateKey();
    }
    for (let done = 0; done < length; done += MAX_CONTENT) {
      seal(address + done, Math.min(MAX_CONTENT, length - done), ContentType.data);
    }
  }
}
