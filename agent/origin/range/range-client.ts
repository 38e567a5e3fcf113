import { isIP } from 'node:net';
import type { AddressBook } from '../../hosts/address-book.ts';
import { job } from '../../workers/job.ts';
import type { WorkerPool } from '../../workers/pool.ts';
import type { Transfer } from '../../workers/transfer.ts';
import { type Address, type Call, pathOf } from '../address.ts';
import type { Credentials } from '../credentials/forms.ts';
import { closedEarly, Failure, networkFailure } from '../failure.ts';
import type { BucketRequest } from '../origin.ts';
import { refusal } from '../refusal.ts';
import type { Signer } from '../signing/signer.ts';
import type { fetchRange, RangeOutcome, watchRange } from './fetch-range.ts';

const FETCH_RANGE = job<typeof fetchRange>(import.meta.url, './fetch-range', 'fetchRange');
const WATCH_RANGE = job<typeof watchRange>(import.meta.url, './fetch-range', 'watchRange');

/** Signs single requests for file data, and has a worker carry each out. */
export class RangeClient {
  readonly #address: Address;
  /** An IP address needs none. */
  readonly #book: AddressBook | undefined;
  readonly #signer: Signer;
  readonly #workers: WorkerPool;
  readonly #onRequest: (request: BucketRequest) => void;
  #quietJobs = 0;

  constructor(
    address: Address,
    book: AddressBook,
    signer: Signer,
    workers: WorkerPool,
    onRequest: (request: BucketRequest) => void,
  ) {
    this.#address = address;
    this.#book = isIP(address.hostname) ? undefined : book;
    this.#signer = signer;
    this.#workers = workers;
    this.#onRequest = onRequest;
  }

  /** Brings the transfer from where it stands to `upTo` bytes, or throws. `false` if a racer got there first. */
  async fetch(
    transfer: Transfer,
    upTo: number,
    credentials: Credentials | undefined,
    signal: AbortSignal,
  ): Promise<boolean> {
    const ips = this.#book ? await this.#book.addresses().catch((error) => this.#failToResolve(error)) : [];
    if (transfer.received >= upTo) return false;
    const { key, etag, size } = transfer.version;
    const wanted = { etag, size, start: transfer.offset + transfer.received, end: transfer.offset + upTo };
    const call: Call = { method: 'GET', key };
    const headers = {
      host: this.#address.host,
      range: `bytes=${wanted.start}-${wanted.end - 1}`,
      'if-match': `"${etag}"`,
      'accept-encoding': 'identity',
      ...this.#signer.authorize(call, credentials),
    };
    let request = `GET ${pathOf(this.#address, call)} HTTP/1.1\r\n`;
    for (const [name, value] of Object.entries(headers)) request += `${name}: ${value}\r\n`;
    let first = false;
    const onEvent = (received: number): void => {
      if (received <= transfer.received) return;
      first = received === upTo;
      transfer.fromBucket = true;
      transfer.progress(received);
    };
    const startedAt = performance.now();
    // Without TLS, the rest of a read costs more than receiving it. One thread less then does the same work in less time.
    const thread = this.#workers.pickStarted(Math.max(1, this.#workers.size - (this.#address.secure ? 0 : 1)));
    // Most read-ahead ends before its reader comes, and a message for each block would wake this thread for nothing.
    const quietAs = transfer.isWatched ? undefined : this.#quietJobs++;
    if (quietAs !== undefined) transfer.onWatched = (): void => void thread.run(WATCH_RANGE, quietAs).then(onEvent);
    const args = {
      address: this.#address,
      ips,
      request: `${request}\r\n`,
      wanted,
      landing: transfer.landing(),
      quietAs,
    };
    const outcome = await thread.run(FETCH_RANGE, args, { signal, onEvent });
    const seconds = (performance.now() - startedAt) / 1000;
    this.#onRequest({ operation: 'get', status: outcome.status, bytes: outcome.bodyBytes, seconds });
    this.#book?.avoid(outcome.failedAddresses);
    if (outcome.failure && outcome.status === 0) this.#book?.doubt();
    onEvent(outcome.received);
    if (transfer.received < upTo) throw this.#explain(outcome);
    return first;
  }

  #failToResolve(error: unknown): never {
    throw networkFailure(this.#address.host, error);
  }

  #explain({ refused, failure }: RangeOutcome): Failure {
    if (!refused)
      return failure ? new Failure(failure.kind, failure.message, failure.code) : closedEarly(this.#address.host);
    this.#signer.observe(refused);
    const meaning = refusal(refused);
    if (meaning.code !== 'NOT_FOUND') return meaning;
    return new Failure('final', 'The object was deleted while it was being read.', 'STALE');
  }
}
