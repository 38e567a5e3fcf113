import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { ServiceError } from './service-error.ts';
import type { Dialect, Operation } from './settings.ts';

export interface BucketRequest {
  readonly method: string;
  readonly dialect: Dialect;
  readonly operation: Operation;
  readonly bucket: string;
  /** Empty for a request about the bucket. */
  readonly key: string;
  /** The whole path, decoded. */
  readonly path: string;
  readonly pathStyle: boolean;
  /** Whether the host is an IP address or `localhost`. */
  readonly localHost: boolean;
  readonly query: ReadonlyMap<string, string>;
  readonly headers: IncomingHttpHeaders;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new ServiceError(400, 'InvalidArgument', 'The URL is not percent-encoded UTF-8.');
  }
}

function splitOnce(text: string, separator: string): [string, string] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + 1)];
}

function dialectOf(authorization: string, query: ReadonlyMap<string, string>): Dialect | undefined {
  if (authorization.startsWith('AWS') || query.has('X-Amz-Signature')) return 's3';
  return authorization.startsWith('OSS') || query.has('x-oss-signature') ? 'oss' : undefined;
}

/** Splits the URL by hand: `URL` would collapse dot segments, which are part of a key. */
export function parseRequest(message: IncomingMessage, bucketName: string, unsignedDialect: Dialect): BucketRequest {
  const { method = 'GET', url = '/', headers } = message;
  const [rawPath, rawQuery] = splitOnce(url, '?');
  const query = new Map<string, string>();
  for (const pair of rawQuery.split('&')) {
    const [name, value] = splitOnce(pair.replaceAll('+', ' '), '=');
    if (name) query.set(decode(name), decode(value));
  }
  const path = decode(rawPath);
  const host = (headers.host ?? '').replace(/:\d+$/, '').replace(/^\[|\]$/g, '');
  const localHost = host === 'localhost' || isIP(host) !== 0;
  const pathStyle = localHost || (!host.startsWith(`${bucketName}.`) && `${path}/`.startsWith(`/${bucketName}/`));
  const [bucket, key] = pathStyle ? splitOnce(path.slice(1), '/') : [splitOnce(host, '.')[0], path.slice(1)];
  const dialect = dialectOf(headers.authorization ?? '', query) ?? unsignedDialect;
  const onBucket = query.has('stat') ? 'stat' : 'list';
  const operation = key === '' ? onBucket : method === 'HEAD' ? 'head' : 'get';
  return { method, dialect, operation, bucket, key, path, pathStyle, localHost, query, headers };
}
