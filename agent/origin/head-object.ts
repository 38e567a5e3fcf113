import type { Credentials } from './credentials/forms.ts';
import { badReply, Failure } from './failure.ts';
import type { MetadataClient } from './metadata-client.ts';
import type { HeadResult, ObjectInfo } from './origin.ts';
import { refusal, serviceCode } from './refusal.ts';
import { parseCount, parseEtag, parseModified, type Reply } from './reply.ts';

export interface HeadRequest {
  readonly key: string;
  readonly mirroring: boolean;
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

/** One attempt to learn an object's current version. */
export async function headObject(client: MetadataClient, request: HeadRequest): Promise<HeadResult> {
  const { key, mirroring, credentials, signal } = request;
  const head = (): Promise<Reply> =>
    client.send({ operation: 'head', call: { method: 'HEAD', key }, credentials, signal });
  let reply = await head();
  if (needsGet(reply, mirroring)) {
    const headers = { range: 'bytes=0-0' };
    reply = await client.send({ operation: 'get', call: { method: 'GET', key }, headers, credentials, signal });
    // The object exists after all; 416 is an empty one. A mirrored reply need not carry its size or ETag.
    if (reply.status < 300 || reply.status === 416) {
      reply = await head();
      if (reply.status === 404)
        throw new Failure('busy', 'The bucket has not stored the mirrored object yet. Try again later.');
    }
  }
  if (reply.status === 200) return isFolder(reply) ? 'folder' : infoFrom(key, reply);
  const failure = refusal(reply);
  if (failure.code === 'NOT_FOUND') return undefined;
  throw failure;
}
