// Written from the published rules, apart from the agent's signers, so that the two cannot share a mistake.
import { createHmac, hash } from 'node:crypto';
import { percentEncode, percentEncodePath } from './encoding.ts';
import type { BucketRequest } from './request.ts';

export type SignedRequest = Pick<BucketRequest, 'method' | 'bucket' | 'key' | 'path' | 'query' | 'headers'>;

export interface SigningInput {
  readonly secret: string;
  /** `YYYYMMDDTHHMMSSZ`. */
  readonly timestamp: string;
  readonly region: string;
  /** OSS's additional headers, or S3's signed headers. */
  readonly headerNames: readonly string[];
}

/** Deriving a key costs four times what signing does. */
const signingKeys = new Map<string, Buffer>();

function sign(algorithm: string, seed: string, scope: string, timestamp: string, canonical: string[]): string {
  const key =
    signingKeys.get(seed + scope) ??
    scope.split('/').reduce<Buffer>((key, part) => createHmac('sha256', key).update(part).digest(), Buffer.from(seed));
  signingKeys.set(seed + scope, key);
  const text = [algorithm, timestamp, scope, hash('sha256', canonical.join('\n'))].join('\n');
  return createHmac('sha256', key).update(text).digest('hex');
}

function sortedQuery({ query }: SignedRequest, signatureName: string): [string, string][] {
  return [...query]
    .filter(([name]) => name !== signatureName)
    .map(([name, value]): [string, string] => [percentEncode(name), percentEncode(value)])
    .sort(([a], [b]) => (a < b ? -1 : 1));
}

function headerLines({ headers }: SignedRequest, names: readonly string[]): string {
  return names.map((name) => `${name}:${String(headers[name] ?? '').trim()}\n`).join('');
}

export function ossSignature(request: SignedRequest, { secret, timestamp, region, headerNames }: SigningInput): string {
  const signed = Object.keys(request.headers).filter(
    (name) => /^(x-oss-|content-(type|md5)$)/.test(name) || headerNames.includes(name),
  );
  const query = sortedQuery(request, 'x-oss-signature').map(([name, value]) => (value ? `${name}=${value}` : name));
  const scope = `${timestamp.slice(0, 8)}/${region}/oss/aliyun_v4_request`;
  return sign('OSS4-HMAC-SHA256', `aliyun_v4${secret}`, scope, timestamp, [
    request.method,
    percentEncodePath(`/${request.bucket}/${request.key}`),
    query.join('&'),
    headerLines(request, signed.sort()),
    headerNames.join(';'),
    'UNSIGNED-PAYLOAD',
  ]);
}

export function s3Signature(request: SignedRequest, { secret, timestamp, region, headerNames }: SigningInput): string {
  const query = sortedQuery(request, 'X-Amz-Signature').map(([name, value]) => `${name}=${value}`);
  const scope = `${timestamp.slice(0, 8)}/${region}/s3/aws4_request`;
  return sign('AWS4-HMAC-SHA256', `AWS4${secret}`, scope, timestamp, [
    request.method,
    percentEncodePath(request.path),
    query.join('&'),
    headerLines(request, headerNames),
    headerNames.join(';'),
    String(request.headers['x-amz-content-sha256'] ?? 'UNSIGNED-PAYLOAD'),
  ]);
}
