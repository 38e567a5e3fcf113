import type { Socket } from 'node:net';
import type { Logger, MessageStreamDirection } from '@libp2p/interface';
import { AbstractMultiaddrConnection, ipPortToMultiaddr, type SendResult } from '@libp2p/utils';

/** Lets libp2p use a socket that it did not open, since the port is shared with the block lane. */
export class SocketConnection extends AbstractMultiaddrConnection {
  readonly #socket: Socket;

  constructor(socket: Socket, direction: MessageStreamDirection, log: Logger) {
    const ip = socket.remoteAddress?.replace(/%.*/, '') ?? '';
    super({ direction, log, remoteAddr: ipPortToMultiaddr(ip, socket.remotePort ?? 0) });
    this.#socket = socket;
    socket.on('data', (bytes: Buffer) => this.#guarded(() => this.onData(bytes)));
    socket.on('drain', () => this.safeDispatchEvent('drain'));
    socket.on('close', () => this.#guarded(() => this.abort(socket.errored ?? new Error('the peer hung up'))));
    socket.resume();
  }

  sendData(data: Iterable<Uint8Array> & { byteLength: number }): SendResult {
    this.#socket.cork();
    for (const bytes of data) this.#socket.write(bytes);
    this.#socket.uncork();
    return { sentBytes: data.byteLength, canSendMore: !this.#socket.writableNeedDrain };
  }

  async sendClose(): Promise<void> {
    this.#socket.destroySoon();
  }

  sendReset(): void {
    this.#socket.destroy();
  }

  sendPause(): void {
    this.#socket.pause();
  }

  sendResume(): void {
    this.#socket.resume();
  }

  /** Whatever a stranger's bytes make libp2p throw ends the connection, not the process. */
  #guarded(action: () => void): void {
    try {
      action();
    } catch {
      this.#socket.destroy();
    }
  }
}
