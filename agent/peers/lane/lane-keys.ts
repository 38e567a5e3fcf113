import { createHmac } from 'node:crypto';

/** The first byte of a TLS connection. */
export const TLS_LANE = 0x16;
/** The first byte of a lane in the clear. Neither TLS nor libp2p starts with it. */
export const CLEAR_LANE = 0xef;

/** The size of a ticket's id, and of a nonce. */
export const ID_SIZE = 16;
export const MAC_SIZE = 32;

/**
 * A ticket's key follows from its id and the issuer's secret, so any thread can check a lane at once. A ticket for
 * TLS does not open a lane in the clear.
 */
export function ticketKey(secret: Uint8Array, id: string, clear: boolean): Buffer {
  return createHmac('sha256', secret)
    .update(`${clear ? 'clear' : 'tls'} ${id}`)
    .digest();
}

/**
 * A clear lane opens with three messages. Client: `CLEAR_LANE`, the ticket's id, a nonce. Server: a nonce, its MAC.
 * Client: its MAC. Each MAC covers both nonces, so none can be used twice.
 */
export function handshakeMac(key: Buffer, side: 'client' | 'server', clientNonce: Buffer, serverNonce: Buffer): Buffer {
  return createHmac('sha256', key).update(side).update(clientNonce).update(serverNonce).digest();
}
