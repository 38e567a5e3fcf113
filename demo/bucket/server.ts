import { once } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { http } from '../../agent/http.ts';
import { checkAccess } from './access.ts';
import { type Bulk, bulkSource } from './bulk-source.ts';
import { directorySource } from './directory-source.ts';
import { xmlDocument, xmlElements } from './encoding.ts';
import { type Fault, Faults } from './faults.ts';
import { getObject } from './get-object.ts';
import { listObjects } from './list-objects.ts';
import { type Content, makeObject, type ObjectTraits } from './objects.ts';
import { errorReply, type Reply, sendBody, xmlReply } from './reply.ts';
import { type BucketRequest, parseRequest } from './request.ts';
import { ServiceError } from './service-error.ts';
import type { Behaviour, Settings } from './settings.ts';
import { Store } from './store.ts';
import { type Counts, type LoggedRequest, Traffic } from './traffic.ts';

const USUAL_CODES: Record<number, string> = { 403: 'AccessDenied', 404: 'NoSuchKey', 503: 'ServiceUnavailable' };
/** The real services keep an idle connection for about a minute. */
const KEEP_ALIVE_MS = 60_000;
/** Several agents open all their connections at once, and a full queue would cost each a second. */
const BACKLOG = 4096;

/** The bucket. Its public methods are the control API that `startLocalBucket` offers from another process. */
export class BucketServer {
  readonly #settings: Settings;
  readonly #server: Server;
  readonly #store = new Store();
  readonly #faults = new Faults();
  #traffic = new Traffic();

  constructor(settings: Settings) {
    this.#settings = settings;
    if (settings.dir) this.#store.addSource(directorySource(settings.dir));
    this.#server = settings.tls ? https.createServer(settings.tls) : http.createServer();
    this.#server.keepAliveTimeout = KEEP_ALIVE_MS;
    this.#server.on('request', (message, response) => this.#serve(message, response).catch(() => response.destroy()));
  }

  /** Returns the port, which stays the same after `goOffline`. */
  async goOnline(): Promise<number> {
    const { host, port } = this.#settings;
    await once(this.#server.listen({ host, port, backlog: BACKLOG }), 'listening');
    this.#settings.port = (this.#server.address() as AddressInfo).port;
    return this.#settings.port;
  }

  /** Drops every connection and refuses new ones. */
  goOffline(): void {
    this.#server.close().closeAllConnections();
  }

  /** Returns the ETag, without quotes. */
  put(key: string, content: Content, traits?: ObjectTraits): string {
    const object = makeObject(content, traits);
    this.#store.set(key, object);
    return object.etag;
  }

  putAll(objects: Record<string, Content>): void {
    for (const [key, content] of Object.entries(objects)) this.put(key, content);
  }

  putBulk(bulk: Bulk): void {
    this.#store.addSource(bulkSource(bulk));
  }

  async append(key: string, content: string | Uint8Array): Promise<string> {
    const object = this.#store.get(key);
    const pieces = await Array.fromAsync(object?.read(0, object.size, Infinity) ?? [], (piece) => Buffer.from(piece));
    return this.put(key, Buffer.concat([...pieces, Buffer.from(content)]), { type: 'Appendable' });
  }

  delete(key: string): void {
    this.#store.set(key, null);
  }

  configure(behaviour: Partial<Behaviour>): void {
    Object.assign(this.#settings, behaviour);
  }

  fault(fault: Fault): void {
    this.#faults.add(fault);
  }

  clearFaults(): void {
    this.#faults.clear();
  }

  counts(): Counts {
    return this.#traffic.counts;
  }

  requests(): LoggedRequest[] {
    return this.#traffic.log;
  }

  /** Starts `counts` and `requests` afresh. */
  resetCounts(): void {
    this.#traffic = new Traffic();
  }

  async #serve(message: IncomingMessage, response: ServerResponse): Promise<void> {
    const { name, dialect, latencyMs, rate } = this.#settings;
    let request: BucketRequest | undefined;
    let logged: LoggedRequest | undefined;
    let fault: Fault = {};
    let reply: Reply;
    try {
      request = parseRequest(message, name, dialect);
      logged = this.#traffic.record(request);
      fault = this.#faults.take(request) ?? fault;
      if (latencyMs || fault.delayMs) await sleep(latencyMs + (fault.delayMs ?? 0));
      if (fault.reset) response.destroy();
      if (fault.reset || fault.hang) return;
      reply = this.#answer(request, fault);
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      reply = errorReply(error, request?.dialect ?? dialect, message.method);
    }
    if (logged) logged.status = reply.status;
    reply.headers.Date = new Date(Date.now() + this.#settings.clockSkewMs).toUTCString();
    response.writeHead(reply.status, reply.headers);
    if (message.method === 'HEAD') return void response.end();
    await sendBody(response, reply, { rate, ...fault }, (bytes) => {
      if (logged?.operation !== 'get' || reply.status >= 300) return;
      logged.bytes += bytes;
      this.#traffic.counts.bytes += bytes;
    });
  }

  #answer(request: BucketRequest, fault: Fault): Reply {
    if (fault.status) {
      throw new ServiceError(
        fault.status,
        fault.code ?? USUAL_CODES[fault.status] ?? 'InternalError',
        'Injected fault.',
      );
    }
    checkAccess(request, this.#settings);
    if (request.operation === 'list') return listObjects(request, this.#store, this.#settings);
    return request.operation === 'stat' ? this.#stat(request) : getObject(request, this.#store, fault);
  }

  #stat({ dialect }: BucketRequest): Reply {
    if (dialect === 's3') throw new ServiceError(501, 'NotImplemented', 'S3 has no bucket statistics.');
    const { bytes: Storage, objects: ObjectCount } = this.#store.totals();
    const fields = { Storage, ObjectCount, MultipartUploadCount: 0, LastModifiedTime: Math.floor(Date.now() / 1000) };
    return xmlReply(xmlDocument('BucketStat', xmlElements(fields)));
  }
}
