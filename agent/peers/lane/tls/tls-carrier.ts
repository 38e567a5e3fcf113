import { ClearCarrier } from '../clear-carrier.ts';
import type { FilePart } from '../file-part.ts';
import type { Receiver } from '../frames.ts';
import type { Carrier } from '../wire.ts';
import { Handshake, type Side } from './handshake.ts';
import { RecordReader } from './record-reader.ts';
import { RecordWriter } from './record-writer.ts';

/** TLS 1.3. As with the kernel's offload, OpenSSL shakes hands and then gives up the keys for the records. */
export class TlsCarrier implements Carrier {
  readonly #socket: ClearCarrier;
  readonly #handshake: Handshake;
  readonly #onSecure: () => void;
  readonly #recordsAKey: number | undefined;
  #reader: RecordReader | undefined;
  #writer: RecordWriter | undefined;

  /** Nothing may be sent before `onSecure`. A client starts with its first `flush`. */
  constructor(fd: number, side: Side, onSecure: () => void, recordsAKey?: number) {
    this.#socket = new ClearCarrier(fd);
    this.#handshake = new Handshake(fd, side);
    this.#onSecure = onSecure;
    this.#recordsAKey = recordsAKey;
  }

  receive(receiver: Receiver): boolean {
    if (this.#reader) return this.#reader.receive(receiver);
    this.#shakeHands();
    return false;
  }

  send(bytes: Buffer): number {
    return (this.#writer as RecordWriter).send(bytes);
  }

  sendFile(part: FilePart): number {
    return (this.#writer as RecordWriter).sendFile(part);
  }

  flush(): boolean {
    if (!this.#writer) this.#shakeHands();
    return this.#writer?.flush() ?? true;
  }

  close(): void {
    this.#handshake.free();
    this.#reader?.free();
    this.#writer?.free();
    this.#socket.close();
  }

  #shakeHands(): void {
    const secrets = this.#handshake.step();
    if (!secrets) return;
    this.#handshake.free();
    this.#reader = new RecordReader(this.#socket, secrets.receiving);
    this.#writer = new RecordWriter(this.#socket, secrets.sending, this.#recordsAKey);
    this.#onSecure();
  }
}
