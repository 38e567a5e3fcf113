import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { SILENCE_MS } from '../limits.ts';
import type { Ticket } from '../messages.ts';
import { detachDescriptor } from '../socket-calls.ts';
import { ClearCarrier } from './clear-carrier.ts';
import { fixedLength, type Receiver } from './frames.ts';
import { CLEAR_LANE, handshakeMac, ID_SIZE, MAC_SIZE } from './lane-keys.ts';
import { TlsCarrier } from './tls/tls-carrier.ts';
import { Wire } from './wire.ts';

export interface LaneAddress {
  readonly ip: string;
  readonly port: number;
  readonly ticket: Ticket;
}

function openClear(fd: number, ticket: Ticket, replies: Receiver, onProved: () => void): Wire {
  const key = Buffer.from(ticket.key, 'hex');
  const nonce = randomBytes(ID_SIZE);
  const answer = fixedLength(ID_SIZE + MAC_SIZE, (bytes) => {
    const serverNonce = bytes.subarray(0, ID_SIZE);
    if (!timingSafeEqual(bytes.subarray(ID_SIZE), handshakeMac(key, 'server', nonce, serverNonce))) {
      throw new Error('the peer does not know the ticket');
    }
    wire.send([handshakeMac(key, 'client', nonce, serverNonce)]);
    wire.receiver = replies;
    onProved();
  });
  const wire = new Wire(fd, new ClearCarrier(fd), answer);
  wire.send([Buffer.of(CLEAR_LANE), Buffer.from(ticket.id, 'hex'), nonce]);
  return wire;
}

function openTls(fd: number, { id, key }: Ticket, replies: Receiver, onProved: () => void): Wire {
  const wire = new Wire(
    fd,
    new TlsCarrier(fd, { name: 'client', id, key: Buffer.from(key, 'hex') }, onProved),
    replies,
  );
  // Starts the handshake.
  wire.send([]);
  return wire;
}

/** Connects, and proves the ticket both ways. From then on the wire reads straight into `replies`. */
export async function dialLane({ ip: host, port, ticket }: LaneAddress, replies: Receiver): Promise<Wire> {
  const socket = connect({ host, port, noDelay: true });
  let wire: Wire | undefined;
  using _deadline = setTimeout(() => {
    const error = Object.assign(new Error('no answer'), { code: 'ETIMEDOUT' });
    if (wire) wire.close(error);
    else socket.destroy(error);
  }, SILENCE_MS);
  await once(socket, 'connect');
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  wire = (ticket.clear ? openClear : openTls)(detachDescriptor(socket), ticket, replies, resolve);
  void wire.closed.then(reject);
  await promise;
  return wire;
}
