import { once } from 'node:events';
import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { EfcError, hasCode, messageOf } from '../errors.ts';
import { type Arrival, Arrivals } from './arrivals.ts';
import { CLEAR_LANE, TLS_LANE } from './lane/lane-keys.ts';
import { peekByte } from './socket-calls.ts';

/** libp2p opens with the length of `/multistream/1.0.0\n`. */
const LIBP2P = 0x13;
/** An agent that was just unmounted may hold the port this much longer. */
const BUSY_PORT_MS = 3000;
const LISTEN_RETRY_MS = 200;
/** Node cannot wait for a byte without reading it, so the socket is looked at again, at most this far apart. */
const MAX_PEEK_MS = 200;
/** A Noise handshake takes milliseconds of the thread that answers reads, so one source may begin only so many. */
const HANDSHAKE_GAP_MS = 20;
/** The kernel's queue of new connections, for a large cluster that dials one node at the same moment. */
const BACKLOG = 4096;

export interface PortHandlers {
  /** Resolves when the connection has closed. */
  control(arrival: Arrival): Promise<void>;
  lane(arrival: Arrival, clear: boolean): void;
}

/** The one P2P port. A connection's first byte says whether it is for libp2p or for file data. */
export class Port {
  readonly #handlers: PortHandlers;
  readonly #log: Logger;
  readonly #arrivals = new Arrivals();
  readonly #server: Server;
  /** The sources that have just begun a Noise handshake. */
  readonly #shaking = new Set<string>();
  #closed = false;

  constructor(handlers: PortHandlers, log: Logger) {
    this.#handlers = handlers;
    this.#log = log;
    this.#server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => void this.#accept(socket));
    this.#server.on('error', (error) => log.debug(`P2P port: ${error.message}`));
  }

  /** Fails with a line for the user, unless `patient`: it then goes on trying in the background. */
  async listen(host: string, port: number, patient: boolean): Promise<void> {
    try {
      await this.#listenBy(host, port, performance.now() + (patient ? 0 : BUSY_PORT_MS));
    } catch (error) {
      const problem = hasCode(error, 'EADDRINUSE')
        ? `Port ${port} on ${host} is already in use. Stop what uses it, or set another g_tier_DadiP2PPort and list that in the rootlist.`
        : `Cannot listen on port ${port} of ${host} (${messageOf(error)}). Check g_tier_DadiP2PPort and this node's rootlist entry.`;
      if (!patient) throw new EfcError('BAD_INPUT', problem);
      this.#log.warn(`${problem} Until then peers cannot reach this node.`);
      void this.#listenBy(host, port, Number.POSITIVE_INFINITY);
    }
  }

  close(): void {
    this.#closed = true;
    this.#server.close();
    this.#arrivals.close();
  }

  async #listenBy(host: string, port: number, deadline: number): Promise<void> {
    while (!this.#closed) {
      try {
        await once(this.#server.listen({ host, port, backlog: BACKLOG }), 'listening');
        return;
      } catch (error) {
        if (performance.now() >= deadline) throw error;
        await sleep(LISTEN_RETRY_MS);
      }
    }
  }

  /** `false` if the connection was closed while it waited. */
  async #takeTurn({ source, socket }: Arrival): Promise<boolean> {
    while (this.#shaking.has(source) && !socket.destroyed) await sleep(HANDSHAKE_GAP_MS);
    if (socket.destroyed) return false;
    this.#shaking.add(source);
    setTimeout(() => this.#shaking.delete(source), HANDSHAKE_GAP_MS);
    return true;
  }

  async #accept(socket: Socket): Promise<void> {
    socket.on('error', () => {});
    const arrival = this.#arrivals.enter(socket);
    try {
      if (!arrival) return;
      let byte = peekByte(socket);
      for (let ms = 1; byte === 'not yet'; ms = Math.min(2 * ms, MAX_PEEK_MS)) {
        await sleep(ms);
        byte = peekByte(socket);
      }
      arrival.hasSpoken = true;
      if (byte === TLS_LANE || byte === CLEAR_LANE) {
        this.#handlers.lane(arrival, byte === CLEAR_LANE);
        return;
      }
      if (byte === LIBP2P && (await this.#takeTurn(arrival))) await this.#handlers.control(arrival);
      arrival.leave();
    } catch (error) {
      this.#log.debug({ source: arrival?.source }, `Dropped a connection: ${messageOf(error)}`);
      arrival?.leave();
    } finally {
      socket.destroy();
    }
  }
}
