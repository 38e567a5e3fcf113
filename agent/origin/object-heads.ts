import { LRUCache } from 'lru-cache';
import type { Credentials } from './credentials/forms.ts';
import { badReply, Failure } from './failure.ts';
import type { MetadataClient } from './metadata-client.ts';
import type { HeadResult, ObjectInfo } from './origin.ts';
import { refusal, serviceCode } from './refusal.ts';
import { parseCount, parseEtag, parseModified, type Reply } from './reply.ts';

const MISSED_KEYS = 4096;
const FIRST_BYTE = { range: 'bytes=0-0' };
/** No object has this ETag, so not even a store that ignores ranges sends one. */
const NO_CONTENT = { ...FIRST_BYTE, 'if-match': '"-"' };

interface HeadRequest {
  readonly key: string;
  readonly credentials: Credentials | undefined;
  readonly signal: AbortSignal | undefined;
}

function infoFrom(key: string, { headers }: Reply): ObjectInfo {
  const size = parseCount(headers['content-length']);
  const etag = parseEtag(headers.etag);
  if (size === undefined || etag === undefined) throw badReply("it lacks the object's size or ETag");
  return { key, etag, size, modifiedMs: parseModified(headers['last-modified']) };
}

/** SeaweedFS keeps real directories, and may answer for one so. */
function isFolder({ headers }: Reply): boolean {
  return headers.etag === '""' && headers['content-length'] === '0';
}

/** A bare 404 may be a missing bucket or a proxy's, and a bare 403 an expired token. Only a GET's body tells. */
function needsGet(reply: Reply, mirroring: boolean): boolean {
  if (![400, 403, 404].includes(reply.status)) return false;
  const code = serviceCode(reply);
  return code === undefined || (mirroring && code === 'NoSuchKey');
}

/** Learns objects' current versions. */
export class ObjectHeads {
  readonly #client: MetadataClient;
  readonly #mirroring: boolean;
  /** Keys that took a HEAD and then a GET to prove missing. Programs look for such names over and over. */
  readonly #missed = new LRUCache<string, true>({ max: MISSED_KEYS });

  constructor(client: MetadataClient, mirroring: boolean) {
    this.#client = client;
    this.#mirroring = mirroring;
  }

  /** One attempt. */
  async ask({ key, credentials, signal }: HeadRequest): Promise<HeadResult> {
    const head = (): Promise<Reply> =>
      this.#client.send({ operation: 'head', call: { method: 'HEAD', key }, credentials, signal });
    const get = (headers: Record<string, string>): Promise<Reply> =>
      this.#client.send({ operation: 'get', call: { method: 'GET', key }, headers, credentials, signal });

    if (this.#missed.delete(key) && refusal(await get(NO_CONTENT)).code === 'NOT_FOUND') {
      this.#missed.set(key, true);
      return undefined;
    }
    let reply = await head();
    const tookGet = needsGet(reply, this.#mirroring);
    if (tookGet) {
      reply = await get(FIRST_BYTE);
      // The object exists after all; 416 is an empty one. A mirrored reply need not carry its size or ETag.
      if (reply.status < 300 || reply.status === 416) {
        reply = await head();
        if (reply.status === 404)
          throw new Failure('busy', 'The bucket has not stored the mirrored object yet. Try again later.');
      }
    }
    if (reply.status === 200) return isFolder(reply) ? 'folder' : infoFrom(key, reply);
    const failure = refusal(reply);
    if (failure.code !== 'NOT_FOUND') throw failure;
    // A condition might keep the bucket from mirroring the object.
    if (tookGet && !this.#mirroring) this.#missed.set(key, true);
    return undefined;
  }
}
