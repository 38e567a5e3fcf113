import type { OriginSettings } from './origin.ts';

/** Where the bucket's requests go. Plain data, so it can be posted to a worker. */
export interface Address {
  readonly secure: boolean;
  readonly hostname: string;
  readonly port: number;
  /** The `Host` header. */
  readonly host: string;
  /** `/` or `/BUCKET/`. */
  readonly root: string;
}

/** A request before it is signed. An empty key means the bucket, and a `null` parameter has no value. */
export interface Call {
  readonly method: 'GET' | 'HEAD';
  readonly key: string;
  readonly query?: Record<string, string | null>;
}

export function addressOf({ endpoint, bucket, pathStyle }: OriginSettings): Address {
  const url = new URL(endpoint);
  const secure = url.protocol === 'https:';
  const label = pathStyle ? '' : `${bucket}.`;
  return {
    secure,
    hostname: label + url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || (secure ? 443 : 80)),
    host: label + url.host,
    root: pathStyle ? `/${bucket}/` : '/',
  };
}

/** A public cloud has many endpoints for one bucket and no two buckets of one name. Any other store is known by its host. */
export function bucketIdOf({ endpoint, bucket }: OriginSettings): string {
  const url = new URL(endpoint);
  const cloud = /\.(aliyuncs\.com|amazonaws\.com(\.cn)?)$/.exec(url.hostname)?.[1];
  return `${cloud ?? url.host}/${bucket}`;
}

function percentEncode(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** Built by hand, since `URL` would collapse a key's dot segments. */
export function pathOf({ root }: Address, { key, query }: Call): string {
  const path = root + percentEncode(key).replaceAll('%2F', '/');
  if (!query) return path;
  const pairs = Object.entries(query).map(([name, value]) =>
    value === null ? name : `${name}=${percentEncode(value)}`,
  );
  return `${path}?${pairs.join('&')}`;
}
