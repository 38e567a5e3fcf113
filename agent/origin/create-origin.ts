import type { Logger } from 'pino';
import { AddressBook } from '../hosts/address-book.ts';
import type { WorkerPool } from '../workers/pool.ts';
import type { Transfer } from '../workers/transfer.ts';
import { presentProof, proofKey, readProof, writeProof } from './access-proof.ts';
import { type Address, addressOf, bucketIdOf } from './address.ts';
import { BucketUsage } from './bucket-usage.ts';
import { CredentialStore } from './credentials/store.ts';
import { advanceCursor, readCursor } from './list-cursor.ts';
import { listCall, parseListing } from './listing.ts';
import { MetadataClient } from './metadata-client.ts';
import { ObjectHeads } from './object-heads.ts';
import type {
  BucketRequest,
  HeadResult,
  ListPage,
  ListRequest,
  Origin,
  OriginSettings,
  OriginStatus,
  Usage,
} from './origin.ts';
import { Filler } from './range/filler.ts';
import { RangeClient } from './range/range-client.ts';
import { CHECK_PATIENCE, Retrier, type RetryOptions } from './retrier.ts';
import type { Dialect } from './signing/dialect.ts';
import { Signer } from './signing/signer.ts';

/** In UTF-8 bytes. The services answer a longer name with an error rather than "not found". */
const MAX_KEY_LENGTH = { oss: 1023, s3: 1024 };
/** A peer is waiting, and a proof signed by this machine's own clock is nearly always good. */
const CLOCK_WAIT_MS = 1_000;
/** The wait outlasts the system's 5 s before it tries a second name server, and ends before a request's own. */
const LOOKUPS = { freshMs: 10_000, patienceMs: 6500, believesDenial: false };

export interface OriginContext {
  readonly workers: WorkerPool;
  readonly log: Logger;
  onRequest(request: BucketRequest): void;
}

/** Reads the credential file, and makes no request. */
export async function createOrigin(settings: OriginSettings, context: OriginContext): Promise<Origin> {
  const { credentials, bucket } = settings;
  const address = addressOf(settings);
  const dialect = await loadDialect(settings, address);
  const store =
    credentials.kind === 'anonymous' ? undefined : await CredentialStore.open(credentials, bucket, context.log);
  return new BucketOrigin(settings, address, new Signer(dialect), store, context);
}

async function loadDialect({ protocol, bucket, region }: OriginSettings, address: Address): Promise<Dialect> {
  if (protocol === 's3') return (await import('./signing/s3-dialect.ts')).s3Dialect(address, region);
  return (await import('./signing/oss-dialect.ts')).ossDialect(bucket, region);
}

class BucketOrigin implements Origin {
  readonly id: string;
  readonly #settings: OriginSettings;
  readonly #signer: Signer;
  readonly #store: CredentialStore | undefined;
  readonly #log: Logger;
  readonly #retrier: Retrier;
  readonly #metadata: MetadataClient;
  readonly #heads: ObjectHeads;
  readonly #filler: Filler;
  readonly #usage: BucketUsage | undefined;

  constructor(
    settings: OriginSettings,
    address: Address,
    signer: Signer,
    store: CredentialStore | undefined,
    { workers, log, onRequest }: OriginContext,
  ) {
    this.id = bucketIdOf(settings);
    this.#settings = settings;
    this.#signer = signer;
    this.#store = store;
    this.#log = log;
    this.#retrier = new Retrier(store, log);
    const book = new AddressBook(address.hostname, LOOKUPS);
    this.#metadata = new MetadataClient(address, book, signer, onRequest);
    this.#heads = new ObjectHeads(this.#metadata, settings.mirroring);
    this.#filler = new Filler(new RangeClient(address, book, signer, workers, onRequest), this.#retrier);
    this.#usage = signer.dialect.hasStatistics ? new BucketUsage(this.#metadata, this.#retrier, log) : undefined;
  }

  async head(key: string, signal?: AbortSignal): Promise<HeadResult> {
    if (key === '' || !this.#canExist(key)) return undefined;
    return this.#retrier.run((credentials) => this.#heads.ask({ key, credentials, signal }), { signal });
  }

  list(request: ListRequest, signal?: AbortSignal): Promise<ListPage> {
    return this.#list(request, { signal });
  }

  fill(transfer: Transfer): Promise<void> {
    return this.#filler.fill(transfer);
  }

  usage(): Usage | undefined {
    return this.#usage?.get();
  }

  async checkAccess(prefix: string): Promise<{ isEmpty: boolean }> {
    const listsNothing = async (limit: Pick<ListRequest, 'maxKeys'>): Promise<boolean> => {
      const page = await this.#list({ prefix, recursive: false, ...limit }, { patience: CHECK_PATIENCE });
      return page.objects.length + page.prefixes.length === 0 && page.nextToken === undefined;
    };
    // SeaweedFS ends a short listing early if it begins with deleted keys.
    return { isEmpty: (await listsNothing({ maxKeys: 1 })) && (await listsNothing({})) };
  }

  async proveAccess(prefix: string, binding: string): Promise<string> {
    const key = proofKey(prefix, binding);
    if (this.#store && !this.#signer.knowsTime) {
      // Any reply tells the bucket's time, which a proof must be signed by.
      await this.head(key, AbortSignal.timeout(CLOCK_WAIT_MS)).catch(() => {});
    }
    await this.#store?.reload();
    return writeProof(this.#signer, this.#store?.current, key);
  }

  async verifyAccess(prefix: string, binding: string, proof: string, signal?: AbortSignal): Promise<boolean> {
    const headers = readProof(this.#signer.dialect, proof);
    if (!headers) return false;
    const key = proofKey(prefix, binding);
    // The verdict is on a peer's credentials, so it must not count for or against this node's.
    const retrier = new Retrier(undefined, this.#log);
    return retrier.run(() => presentProof(this.#metadata, key, headers, signal), { signal, patience: CHECK_PATIENCE });
  }

  status(): OriginStatus {
    const { endpoint, bucket, credentials } = this.#settings;
    return {
      endpoint,
      bucket,
      credentials: credentials.kind,
      credentialsExpireMs: this.#store?.current.expiresMs,
      credentialsProblem: this.#store?.problem,
    };
  }

  async close(): Promise<void> {
    this.#retrier.close();
    this.#store?.close();
    await this.#metadata.close();
  }

  async #list(request: ListRequest, options: RetryOptions): Promise<ListPage> {
    if (!this.#canExist(request.prefix)) return { objects: [], prefixes: [], nextToken: undefined };
    const cursor = readCursor(request.token);
    const call = listCall({ ...request, token: cursor.token });
    return this.#retrier.run(async (credentials) => {
      const reply = await this.#metadata.send({ operation: 'list', call, credentials, signal: options.signal });
      const { objects, prefixes, undecodable, nextToken } = parseListing(
        reply,
        request.prefix,
        this.#signer.dialect.encodesTokens,
      );
      if (undecodable.length > 0) {
        this.#log.warn({ count: undecodable.length, first: undecodable[0] }, 'Left out keys that are not UTF-8');
      }
      const wasEmpty = objects.length + prefixes.length + undecodable.length === 0;
      return { objects, prefixes, nextToken: nextToken && advanceCursor(cursor, nextToken, wasEmpty) };
    }, options);
  }

  #canExist(key: string): boolean {
    return key.isWellFormed() && Buffer.byteLength(key) <= MAX_KEY_LENGTH[this.#settings.protocol];
  }
}
