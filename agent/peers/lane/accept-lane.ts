import { randomBytes, timingSafeEqual } from 'node:crypto';
import { ClearCarrier } from './clear-carrier.ts';
import { fixedLength, type Receiver } from './frames.ts';
import { handshakeMac, ID_SIZE, MAC_SIZE, ticketKey } from './lane-keys.ts';
import { TlsCarrier } from './tls/tls-carrier.ts';
import { Wire } from './wire.ts';

/** Gets the id of the ticket whose key the client has shown that it holds. Only then do bytes reach `requests`. */
type OnProved = (ticket: string) => void;

export function acceptTls(fd: number, secret: Uint8Array, requests: Receiver, onProved: OnProved): Wire {
  let id = '';
  // OpenSSL stops at the first identity that has a key, and every identity has one.
  const keyOf = (identity: string): Buffer => {
    id = identity;
    return ticketKey(secret, identity, false);
  };
  return new Wire(fd, new TlsCarrier(fd, { name: 'server', keyOf }, () => onProved(id)), requests);
}

export function acceptClear(fd: number, secret: Uint8Array, requests: Receiver, onProved: OnProved): Wire {
  const opening = fixedLength(1 + 2 * ID_SIZE, (bytes) => {
    const id = bytes.toString('hex', 1, 1 + ID_SIZE);
    const key = ticketKey(secret, id, true);
    const nonces = [bytes.subarray(1 + ID_SIZE), randomBytes(ID_SIZE)] as const;
    wire.send([nonces[1], handshakeMac(key, 'server', ...nonces)]);
    wire.receiver = fixedLength(MAC_SIZE, (mac) => {
      if (!timingSafeEqual(mac, handshakeMac(key, 'client', ...nonces))) throw new Error('the ticket is not valid');
      wire.receiver = requests;
      onProved(id);
    });
  });
  const wire = new Wire(fd, new ClearCarrier(fd), opening);
  return wire;
}
