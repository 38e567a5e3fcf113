import { hash } from 'node:crypto';

/** One immutable state of an object. Cached data is named by it, so nothing ever needs invalidating. */
export interface ObjectVersion {
  /** The whole key in the bucket, with the mount's prefix. */
  readonly key: string;
  /** Opaque, without quotes. */
  readonly etag: string;
  readonly size: number;
}

/** A 128-bit name for a version, safe as a file name. `bucketId` is `Origin.id`. */
export function versionId(bucketId: string, { key, etag, size }: ObjectVersion): string {
  return hash('sha256', JSON.stringify([bucketId, key, etag, size]), 'buffer').toString('base64url', 0, 16);
}
