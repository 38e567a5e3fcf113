import { escapeXml, percentEncode, percentEncodePath, toSortable, xmlDocument, xmlElements } from './encoding.ts';
import { quotedEtag, restoreInfoOf, storageClassOf, typeOf } from './get-object.ts';
import type { StoredObject } from './objects.ts';
import { type Reply, xmlReply } from './reply.ts';
import type { BucketRequest } from './request.ts';
import { ServiceError } from './service-error.ts';
import type { Behaviour, Dialect } from './settings.ts';
import type { Entry, Store } from './store.ts';

/** Both services' largest page. */
const MAX_KEYS = 1000;
/** Tokens start with the characters that a client breaks if it forgets to decode or to escape them. */
const TOKEN = /^\+\/=([01])([\w-]*)$/;

interface Cursor {
  readonly from: string;
  readonly afterEmptyPage: boolean;
}

function tokenOf({ from, afterEmptyPage }: Cursor): string {
  return `+/=${Number(afterEmptyPage)}${Buffer.from(from, 'latin1').toString('base64url')}`;
}

function cursorOf({ query }: BucketRequest): Cursor {
  const token = query.get('continuation-token');
  if (!token) {
    const after = query.get('start-after') ?? query.get('marker');
    const folded =
      query.has('marker') && after !== query.get('prefix') && after?.endsWith(query.get('delimiter') || '\0');
    return { from: after ? toSortable(after) + (folded ? '\xff' : '\0') : '', afterEmptyPage: false };
  }
  const [, flag, from] = TOKEN.exec(token) ?? [];
  if (from === undefined) throw new ServiceError(400, 'InvalidArgument', 'The continuation token is incorrect.');
  return { from: Buffer.from(from, 'base64url').toString('latin1'), afterEmptyPage: flag === '1' };
}

function maxKeysOf({ query, dialect }: BucketRequest): number {
  const asked = Number(query.get('max-keys') ?? (dialect === 'oss' ? 100 : MAX_KEYS));
  if (!Number.isInteger(asked) || asked < 1 || (dialect === 'oss' && asked > MAX_KEYS)) {
    throw new ServiceError(400, 'InvalidArgument', 'max-keys must be an integer between 1 and 1000.');
  }
  return Math.min(asked, MAX_KEYS);
}

function encoderOf({ query, dialect }: BucketRequest): (text: string) => string {
  if (query.get('encoding-type') !== 'url') return (text) => text;
  return dialect === 'oss' ? percentEncode : (text): string => percentEncodePath(text).replaceAll('%20', '+');
}

/** Formatting a date costs more than the rest of an entry, and neighbours mostly share theirs. */
let lastTime = { ms: Number.NaN, text: '' };

function formatTime(ms: number): string {
  if (ms !== lastTime.ms) lastTime = { ms, text: new Date(Math.floor(ms / 1000) * 1000).toISOString() };
  return lastTime.text;
}

/** Written out, as the benchmark's listings wait for it. */
function contentsXml(key: string, object: StoredObject, dialect: Dialect): string {
  const oss = dialect === 'oss';
  // S3 escapes an ETag's quotes and OSS does not.
  const etag = oss ? quotedEtag(object, dialect) : quotedEtag(object, dialect).replaceAll('"', '&quot;');
  const type = oss ? `<Type>${typeOf(object)}</Type>` : '';
  const restore = oss && object.restore ? xmlElements({ RestoreInfo: restoreInfoOf(object) }) : '';
  return (
    `<Contents><Key>${escapeXml(key)}</Key><LastModified>${formatTime(object.modifiedMs)}</LastModified>` +
    `<ETag>${etag}</ETag>${type}<Size>${object.size}</Size>` +
    `<StorageClass>${storageClassOf(object, dialect)}</StorageClass>${restore}</Contents>`
  );
}

/** ListObjectsV2, and the older form with markers that s3fs and rclone use. */
export function listObjects(request: BucketRequest, store: Store, { pageSize, emptyPages }: Behaviour): Reply {
  const { query, dialect } = request;
  const v2 = query.get('list-type') === '2';
  const prefix = query.get('prefix') ?? '';
  const delimiter = query.get('delimiter') ?? '';
  const maxKeys = maxKeysOf(request);
  const cursor = cursorOf(request);
  const empty = emptyPages && v2 && !cursor.afterEmptyPage;
  const limit = Math.min(maxKeys, pageSize);
  const entries: Entry[] = empty
    ? []
    : store
        .list(prefix, delimiter, cursor.from)
        .take(limit + 1)
        .toArray();
  const following = entries.length > limit ? entries.pop() : undefined;
  const from = empty ? cursor.from : following?.position;
  const token = from === undefined ? undefined : tokenOf({ from, afterEmptyPage: empty });
  const encode = encoderOf(request);
  let xml = xmlElements({
    Name: request.bucket,
    Prefix: encode(prefix),
    MaxKeys: maxKeys,
    Delimiter: encode(delimiter),
    EncodingType: query.get('encoding-type'),
    IsTruncated: token !== undefined,
    ...(v2
      ? { NextContinuationToken: token && dialect === 'oss' ? encode(token) : token, KeyCount: entries.length }
      : { NextMarker: token && encode(entries.at(-1)?.key ?? '') }),
  });
  for (const { key, object } of entries) if (object) xml += contentsXml(encode(key), object, dialect);
  for (const { key, object } of entries) {
    if (!object) xml += `<CommonPrefixes>${xmlElements({ Prefix: encode(key) })}</CommonPrefixes>`;
  }
  return xmlReply(xmlDocument('ListBucketResult', xml));
}
