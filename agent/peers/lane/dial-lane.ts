import { randomBytes, timingSafeEqual } from 'node:crypto';
import { connect, type OnReadOpts, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, type PSKCallbackNegotation, type SecureContext } from 'node:tls';
import { KiB } from '../../units.ts';
import { SILENCE_MS } from '../limits.ts';
import type { Ticket } from '../messages.ts';
import type { Receiver } from './frames.ts';
import { CLEAR_LANE, handshakeMac, ID_SIZE, MAC_SIZE, TLS_SETTINGS } from './lane-keys.ts';

export interface LaneAddress {
  readonly ip: string;
  readonly port: number;
  readonly ticket: Ticket;
}

/** Takes bytes that nobody wants. */
export const discard: Buffer = Buffer.alloc(64 * KiB);

/** No authority is trusted: only the ticket's key can vouch for the server. */
const secureContext: SecureContext = createSecureContext({ ...TLS_SETTINGS, ca: [] });

function fixedLength(length: number, onFull: (bytes: Buffer) => void): Receiver {
  const bytes = Buffer.alloc(length);
  let filled = 0;
  return {
    space: (): Buffer => bytes.subarray(filled),
    advance(count: number): void {
      filled += count;
      if (filled === length) onFull(bytes);
    },
  };
}

/** Connects, and proves the ticket both ways. From then on the socket reads straight into `replies`. */
export async function dialLane({ ip: host, port, ticket }: LaneAddress, replies: Receiver): Promise<Socket> {
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  const key = Buffer.from(ticket.key, 'hex');
  const nonce = randomBytes(ID_SIZE);
  let socket: Socket | undefined;
  let receiver = replies;
  const onread: OnReadOpts = {
    buffer: (): Buffer => (socket?.destroyed ? discard : receiver.space()),
    callback(count: number): boolean {
      try {
        receiver.advance(count);
      } catch (error) {
        socket?.destroy(error as Error);
      }
      return true;
    },
  };

  if (ticket.clear) {
    receiver = fixedLength(ID_SIZE + MAC_SIZE, (answer) => {
      const serverNonce = answer.subarray(0, ID_SIZE);
      if (!timingSafeEqual(answer.subarray(ID_SIZE), handshakeMac(key, 'server', nonce, serverNonce))) {
        throw new Error('the peer does not know the ticket');
      }
      socket?.write(handshakeMac(key, 'client', nonce, serverNonce));
      receiver = replies;
      resolve();
    });
    socket = connect({ host, port, onread });
    socket.write(Buffer.concat([Buffer.of(CLEAR_LANE), Buffer.from(ticket.id, 'hex'), nonce]));
  } else {
    const pskCallback = (): PSKCallbackNegotation => ({ identity: ticket.id, psk: key });
    const options = { host, port, onread, secureContext, pskCallback };
    const secure = connectTls(options, () => {
      // TLS 1.3 counts a handshake on a pre-shared key as a reused session.
      if (secure.isSessionReused()) resolve();
      else secure.destroy(new Error('the peer does not know the ticket'));
    });
    socket = secure;
  }
  socket.setNoDelay();
  socket.on('error', reject).on('close', () => reject(new Error('the peer hung up')));
  const timedOut = (): Error => Object.assign(new Error('no answer'), { code: 'ETIMEDOUT' });
  using _deadline = setTimeout(() => socket.destroy(timedOut()), SILENCE_MS);
  await promise;
  return socket;
}
