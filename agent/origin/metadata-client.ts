import type { buildConnector, Dispatcher } from 'undici';
import makeConnector from 'undici/lib/core/connect.js';
import Pool from 'undici/lib/dispatcher/pool.js';
import type { AddressBook } from '../hosts/address-book.ts';
import { ATTEMPT_MS, failedAddresses, lookupBy } from '../hosts/attempts.ts';
import { MiB } from '../units.ts';
import { type Address, type Call, pathOf } from './address.ts';
import type { Credentials } from './credentials/forms.ts';
import { badReply, networkFailure, stalled } from './failure.ts';
import type { BucketRequest } from './origin.ts';
import { FIRST_BYTE_TIMEOUT_MS, type Headers, IDLE_TIMEOUT_MS, type Reply, SILENCE_TIMEOUT_MS } from './reply.ts';
import type { Signer } from './signing/signer.ts';
import { trustedContext } from './trust.ts';

/** At 20 ms a request, this many reach the 10,000 requests a second that OSS gives an account. */
const MAX_CONNECTIONS = 200;
/** Twice a page of 1,000 keys of the greatest length with every byte escaped. */
const MAX_BODY_SIZE = 8 * MiB;
/** Bounds a reply that trickles, and a wait for a free connection. */
const EXCHANGE_TIMEOUT_MS = 15_000;

export interface Exchange {
  readonly operation: BucketRequest['operation'];
  readonly call: Call;
  readonly headers?: Record<string, string>;
  /** Signs the request. Without them it is sent as it is. */
  readonly credentials?: Credentials | undefined;
  readonly signal?: AbortSignal | undefined;
}

function connectorFor({ secure }: Address, book: AddressBook): buildConnector.connector {
  const connect = makeConnector({
    timeout: FIRST_BYTE_TIMEOUT_MS,
    lookup: lookupBy(() => book.addresses()),
    autoSelectFamilyAttemptTimeout: ATTEMPT_MS,
    ...(secure && { secureContext: trustedContext(), rejectUnauthorized: true }),
  });
  return (options, callback): void => {
    const socket = connect(options, callback);
    socket.once('connect', () => book.avoid(failedAddresses(socket, false)));
    socket.on('error', ({ code = '' }: NodeJS.ErrnoException) => {
      if (!/^UND_ERR_(CONNECT|HEADERS)_TIMEOUT$/.test(code)) return;
      book.avoid(failedAddresses(socket, true));
      book.doubt();
    });
  };
}

/** Sends single requests for anything but file data, from the main thread. */
export class MetadataClient {
  readonly #address: Address;
  readonly #signer: Signer;
  readonly #onRequest: (request: BucketRequest) => void;
  readonly #pool: Pool;

  constructor(address: Address, book: AddressBook, signer: Signer, onRequest: (request: BucketRequest) => void) {
    this.#address = address;
    this.#signer = signer;
    this.#onRequest = onRequest;
    this.#pool = new Pool(`${address.secure ? 'https' : 'http'}://${address.host}`, {
      connections: MAX_CONNECTIONS,
      headersTimeout: FIRST_BYTE_TIMEOUT_MS,
      bodyTimeout: SILENCE_TIMEOUT_MS,
      keepAliveTimeout: IDLE_TIMEOUT_MS,
      keepAliveMaxTimeout: IDLE_TIMEOUT_MS,
      connect: connectorFor(address, book),
    });
  }

  /** Resolves with a reply of any status, and throws a `Failure` if none came whole. */
  async send({ operation, call, headers, credentials, signal }: Exchange): Promise<Reply> {
    signal?.throwIfAborted();
    const startedAt = performance.now();
    const collector = new ReplyCollector(operation !== 'get');
    const stop = (): void => collector.fail(stalled(this.#address.host));
    const timer = setTimeout(stop, EXCHANGE_TIMEOUT_MS);
    signal?.addEventListener('abort', stop);
    try {
      const authorization = this.#signer.authorize(call, credentials);
      const request: Dispatcher.DispatchOptions = {
        method: call.method,
        path: pathOf(this.#address, call),
        headers: { host: this.#address.host, 'accept-encoding': 'identity', ...headers, ...authorization },
        // Otherwise undici closes the connection after every HEAD.
        reset: false,
      };
      this.#pool.dispatch(request, collector);
      const reply = await collector.reply;
      this.#signer.observe(reply);
      return reply;
    } catch (error) {
      signal?.throwIfAborted();
      throw networkFailure(this.#address.host, error);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', stop);
      const { status, bytes } = collector;
      this.#onRequest({ operation, status, bytes, seconds: (performance.now() - startedAt) / 1000 });
    }
  }

  async close(): Promise<void> {
    await this.#pool.destroy();
  }
}

class ReplyCollector implements Dispatcher.DispatchHandler {
  readonly #outcome = Promise.withResolvers<Reply>();
  readonly #keepsContent: boolean;
  readonly #chunks: Buffer[] = [];
  #controller: Dispatcher.DispatchController | undefined;
  #failure: Error | undefined;
  #headers: Headers = {};
  readonly reply: Promise<Reply> = this.#outcome.promise;
  status = 0;
  bytes = 0;

  /** An error's body is always kept. */
  constructor(keepsContent: boolean) {
    this.#keepsContent = keepsContent;
  }

  fail(error: Error): void {
    this.#failure = error;
    this.#outcome.reject(error);
    this.#controller?.abort(error);
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller;
    if (this.#failure) controller.abort(this.#failure);
  }

  onResponseStart(_: unknown, status: number, headers: Record<string, string | string[] | undefined>): void {
    this.status = status;
    this.#headers = Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, String(value)]));
  }

  onResponseData(_: unknown, chunk: Buffer): void {
    this.bytes += chunk.length;
    if (!this.#keepsContent && this.status < 300) return;
    if (this.bytes > MAX_BODY_SIZE) this.fail(badReply(`it is longer than ${MAX_BODY_SIZE} bytes`));
    else this.#chunks.push(chunk);
  }

  onResponseEnd(): void {
    const body = Buffer.concat(this.#chunks).toString('latin1');
    this.#outcome.resolve({ status: this.status, headers: this.#headers, body });
  }

  onResponseError(_: unknown, error: Error): void {
    this.#outcome.reject(error);
  }
}
