import { constants, randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { createSecureContext, type SecureContext, TLSSocket } from 'node:tls';
import { handshakeMac, ID_SIZE, MAC_SIZE, TLS_SETTINGS, ticketKey } from './lane-keys.ts';

export interface Accepted {
  readonly socket: Socket;
  /** Resolves with the id of the ticket whose key the client has shown that it holds. */
  readonly ticket: Promise<string>;
}

/** With no certificate and no resumption, a ticket's key is the only way through a handshake. */
const secureContext: SecureContext = createSecureContext({
  ...TLS_SETTINGS,
  secureOptions: constants.SSL_OP_NO_TICKET,
});

export function acceptTls(tcp: Socket, secret: Uint8Array, signal: AbortSignal): Accepted {
  let id = '';
  const pskCallback = (_socket: TLSSocket, identity: string): Buffer => {
    id = identity;
    return ticketKey(secret, identity, false);
  };
  const options = { isServer: true, secureContext, pskCallback };
  const socket = new TLSSocket(tcp, options);
  return { socket, ticket: once(socket, 'secure', { signal }).then(() => id) };
}

async function readExactly(socket: Socket, length: number, signal: AbortSignal): Promise<Buffer> {
  const { promise, resolve, reject } = Promise.withResolvers<Buffer>();
  const tryRead = (): void => {
    const bytes: Buffer | null = socket.read(length);
    if (bytes) resolve(bytes);
  };
  const abort = (): void => reject(signal.reason);
  signal.addEventListener('abort', abort);
  socket.on('readable', tryRead);
  try {
    signal.throwIfAborted();
    tryRead();
    const bytes = await promise;
    if (bytes.length < length) throw new Error('the handshake was cut short');
    return bytes;
  } finally {
    socket.off('readable', tryRead);
    signal.removeEventListener('abort', abort);
  }
}

export function acceptClear(socket: Socket, secret: Uint8Array, signal: AbortSignal): Accepted {
  const handshake = async (): Promise<string> => {
    const opening = await readExactly(socket, 1 + 2 * ID_SIZE, signal);
    const id = opening.toString('hex', 1, 1 + ID_SIZE);
    const key = ticketKey(secret, id, true);
    const nonces = [opening.subarray(1 + ID_SIZE), randomBytes(ID_SIZE)] as const;
    socket.write(Buffer.concat([nonces[1], handshakeMac(key, 'server', ...nonces)]));
    const mac = await readExactly(socket, MAC_SIZE, signal);
    if (!timingSafeEqual(mac, handshakeMac(key, 'client', ...nonces))) throw new Error('the ticket is not valid');
    return id;
  };
  return { socket, ticket: handshake() };
}
