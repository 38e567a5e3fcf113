import { connect as connectTcp, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { ATTEMPT_MS, failedAddresses, lookupBy } from '../../hosts/attempts.ts';
import { KiB } from '../../units.ts';
import type { Address } from '../address.ts';
import { IDLE_TIMEOUT_MS } from '../reply.ts';
import { trustedContext } from '../trust.ts';

/**
 * Takes all that is not read straight to its place. One serves the thread, as each read is handled before the next.
 * It is small because V8 copies into shared memory a byte at a time.
 */
const scratch: Buffer = Buffer.allocUnsafeSlow(2 * KiB);

/** This thread's idle connections by host, the most recently used last. */
const idleByHost = new Map<string, Connection[]>();

export interface Receiver {
  /** Where the next read may go, if not to the scratch buffer. */
  space(): Buffer | undefined;
  /** `count` bytes were read into the last `space()`. */
  onPlaced(count: number): void;
  onBytes(bytes: Buffer): void;
  onClose(error: Error | undefined): void;
}

/** A keep-alive connection that reads into memory of its receiver's choice. */
export class Connection {
  readonly #socket: Socket;
  readonly #idle: Connection[];
  readonly #closed = Promise.withResolvers<void>();
  #receiver: Receiver | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  static takeIdle(address: Address): Connection | undefined {
    return idleByHost.get(Connection.#poolKey(address))?.pop();
  }

  static dropIdle(address: Address): void {
    for (const connection of idleByHost.get(Connection.#poolKey(address))?.splice(0) ?? []) void connection.destroy();
  }

  static #poolKey({ secure, host }: Address): string {
    return `${secure} ${host}`;
  }

  /** `ips` are for a host name, in the order in which to try them. */
  constructor(address: Address, ips: readonly string[]) {
    const key = Connection.#poolKey(address);
    this.#idle = idleByHost.get(key) ?? [];
    idleByHost.set(key, this.#idle);
    const { hostname: host, port } = address;
    const onread = {
      // Node asks after each read, so a receiver that lets go during one leaves the socket on the scratch buffer.
      buffer: (): Buffer => this.#receiver?.space() ?? scratch,
      callback: (count: number, buffer: Uint8Array): boolean => {
        if (!this.#receiver) void this.destroy();
        else if (buffer === scratch) this.#receiver.onBytes(scratch.subarray(0, count));
        else this.#receiver.onPlaced(count);
        return true;
      },
    };
    const options = {
      host,
      port,
      onread,
      lookup: lookupBy(async () => ips),
      autoSelectFamilyAttemptTimeout: ATTEMPT_MS,
    };
    const servername = isIP(host) ? undefined : host;
    this.#socket = address.secure
      ? connectTls({ ...options, servername, secureContext: trustedContext(), rejectUnauthorized: true })
      : connectTcp(options);
    this.#socket.setNoDelay(true);
    this.#socket.on('error', (error) => this.#lose(error));
    this.#socket.on('end', () => this.#lose(undefined));
    this.#socket.on('close', () => {
      this.#lose(undefined);
      this.#closed.resolve();
    });
  }

  failedAddresses(isSilent: boolean): string[] {
    return failedAddresses(this.#socket, isSilent);
  }

  send(request: string, receiver: Receiver): void {
    clearTimeout(this.#idleTimer);
    this.#receiver = receiver;
    this.#socket.write(request, 'latin1');
  }

  /** Only for the end of a response, from within the receiver's callback. */
  release(): void {
    this.#receiver = undefined;
    this.#idle.push(this);
    this.#idleTimer = setTimeout(() => void this.destroy(), IDLE_TIMEOUT_MS);
  }

  /** Resolves once nothing more can be written to the receiver's memory. */
  destroy(): Promise<void> {
    this.#receiver = undefined;
    clearTimeout(this.#idleTimer);
    const index = this.#idle.indexOf(this);
    if (index !== -1) this.#idle.splice(index, 1);
    this.#socket.destroy();
    return this.#closed.promise;
  }

  #lose(error: Error | undefined): void {
    this.#receiver?.onClose(error);
    void this.destroy();
  }
}
