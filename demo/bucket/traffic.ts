import type { BucketRequest } from './request.ts';
import type { Operation } from './settings.ts';

export interface LoggedRequest {
  readonly operation: Operation;
  /** The object's key, or a listing's prefix. */
  readonly key: string;
  readonly range: string | undefined;
  readonly ifMatch: string | undefined;
  /** 0 until it is answered. */
  status: number;
  /** Object data sent so far. */
  bytes: number;
}

/** Requests by operation and in all, and the bytes of object data that were sent. */
export type Counts = Record<Operation | 'requests' | 'bytes', number>;

/** More than any test looks at, and a few megabytes at most. */
const MAX_LOGGED = 50_000;

export class Traffic {
  readonly counts: Counts = { requests: 0, get: 0, head: 0, list: 0, stat: 0, bytes: 0 };
  readonly log: LoggedRequest[] = [];

  record({ operation, key, query, headers }: BucketRequest): LoggedRequest {
    this.counts.requests++;
    this.counts[operation]++;
    const target = operation === 'list' ? (query.get('prefix') ?? '') : key;
    const entry = { operation, key: target, range: headers.range, ifMatch: headers['if-match'], status: 0, bytes: 0 };
    if (this.log.length < MAX_LOGGED) this.log.push(entry);
    return entry;
  }
}
