import { Readable } from 'node:stream';
import { createGzip } from 'node:zlib';
import { KiB, MiB } from '../../agent/units.ts';
import type { Fault } from './faults.ts';
import { makeObject, type StoredObject } from './objects.ts';
import type { Reply } from './reply.ts';
import type { BucketRequest } from './request.ts';
import { ServiceError } from './service-error.ts';
import type { Dialect } from './settings.ts';
import type { Store } from './store.ts';

/** OSS compresses by content type, which uploads take from the name. */
const COMPRESSIBLE = /\.(txt|json|xml|js|html|css)$/;

export function quotedEtag({ etag }: StoredObject, dialect: Dialect): string {
  return `"${dialect === 's3' ? etag.toLowerCase() : etag}"`;
}

export function storageClassOf({ storageClass = 'Standard' }: StoredObject, dialect: Dialect): string {
  if (dialect === 'oss') return storageClass;
  return storageClass.endsWith('Archive') ? 'GLACIER' : storageClass === 'IA' ? 'STANDARD_IA' : 'STANDARD';
}

export function typeOf({ symlinkTo, type = 'Normal' }: StoredObject): string {
  return symlinkTo ? 'Symlink' : type;
}

export function restoreInfoOf({ restore }: StoredObject): string | undefined {
  if (restore === 'done') return 'ongoing-request="false", expiry-date="Fri, 01 Jan 2100 00:00:00 GMT"';
  return restore && 'ongoing-request="true"';
}

function findObject({ key, operation, query }: BucketRequest, store: Store): StoredObject {
  const object = store.get(key);
  if (!object || (object.mirrored && operation === 'head')) {
    throw new ServiceError(404, 'NoSuchKey', 'The specified key does not exist.', { EC: '0026-00000001' });
  }
  if (object.mirrored) store.set(key, { ...object, mirrored: false });
  if (object.symlinkTo === undefined || query.has('objectMeta')) return object;
  const target = store.get(object.symlinkTo);
  if (!target) throw new ServiceError(404, 'SymlinkTargetNotExist', 'The symlink target does not exist.');
  if (target.symlinkTo !== undefined) throw new ServiceError(400, 'InvalidTargetType', 'The target is a symlink.');
  return { ...target, symlinkTo: object.symlinkTo, modifiedMs: Math.max(object.modifiedMs, target.modifiedMs) };
}

/** `undefined` means the whole object, which is how OSS answers a range that does not fit, unless told otherwise. */
function chooseRange({ headers, dialect }: BucketRequest, size: number): [number, number] | undefined {
  const [, first = '', last = ''] = /^bytes=(\d*)-(\d*)$/.exec(headers.range ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return undefined;
  const start = first ? Number(first) : size - Number(last);
  const end = first && last ? Number(last) + 1 : size;
  if (start >= 0 && start < size && end <= size) return [start, end];
  if (dialect === 'oss' && headers['x-oss-range-behavior'] !== 'standard') return undefined;
  if (Math.max(0, start) < size) return [Math.max(0, start), size];
  throw new ServiceError(416, 'InvalidRange', 'The requested range cannot be satisfied.', { ActualObjectSize: size });
}

function describe(object: StoredObject, { dialect, query }: BucketRequest): Reply['headers'] {
  const headers: Reply['headers'] = { 'Last-Modified': new Date(object.modifiedMs).toUTCString() };
  if (query.has('objectMeta')) return headers;
  const vendor = dialect === 'oss' ? 'x-oss' : 'x-amz';
  const restore = restoreInfoOf(object);
  headers['Content-Type'] = 'application/octet-stream';
  headers['Accept-Ranges'] = 'bytes';
  headers[`${vendor}-storage-class`] = storageClassOf(object, dialect);
  if (dialect === 'oss') headers['x-oss-object-type'] = typeOf(object);
  if (restore) headers[`${vendor}-restore`] = restore;
  if (object.contentEncoding) headers['Content-Encoding'] = object.contentEncoding;
  if (object.mirrored) headers['x-oss-tag'] = 'MIRROR';
  return headers;
}

function gzipReply(object: StoredObject, headers: Reply['headers']): Reply {
  const copies = async function* (): AsyncIterable<Buffer> {
    for await (const piece of object.read(0, object.size, MiB)) yield Buffer.from(piece);
  };
  const body = { read: (): AsyncIterable<Buffer> => Readable.from(copies()).compose(createGzip()) };
  return { status: 200, headers: { ...headers, 'Content-Encoding': 'gzip' }, body, start: 0, end: object.size };
}

/** GetObject, HeadObject and GetObjectMeta. */
export function getObject(request: BucketRequest, store: Store, fault: Fault): Reply {
  const { dialect, operation } = request;
  const found = findObject(request, store);
  if (operation === 'get' && found.storageClass?.endsWith('Archive') && found.restore !== 'done') {
    throw new ServiceError(403, 'InvalidObjectState', "The operation is not valid for the object's state.");
  }
  const wanted = request.headers['if-match']?.replaceAll('"', '');
  if (wanted !== undefined && !fault.ignoreIfMatch && `"${wanted}"` !== quotedEtag(found, dialect)) {
    throw new ServiceError(412, 'PreconditionFailed', 'A precondition did not hold.', { Condition: 'If-Match' });
  }
  const object = fault.wrongEtag ? makeObject({ size: found.size, seed: -1 }) : found;
  const headers = describe(object, request);
  const range = fault.ignoreRange ? undefined : chooseRange(request, object.size);
  const compressible = dialect === 'oss' && operation === 'get' && object.size >= KiB && COMPRESSIBLE.test(request.key);
  if (compressible && !range && !object.contentEncoding && request.headers['accept-encoding']?.includes('gzip')) {
    return gzipReply(object, headers);
  }
  let [start, end] = range ?? [0, object.size];
  if (range && fault.wrongRange) {
    const shift = start > 0 ? -1 : 1;
    [start, end] = [start + shift, Math.min(object.size, end + shift)];
  }
  headers.ETag = quotedEtag(object, dialect);
  // A reply that is being mirrored is chunked.
  if (!object.mirrored) headers['Content-Length'] = end - start;
  if (range) headers['Content-Range'] = `bytes ${start}-${end - 1}/${object.size}`;
  return { status: range ? 206 : 200, headers, body: object, start, end };
}
