import { seededView } from '../seeded-bytes.ts';
import type { BucketRequest } from './request.ts';
import type { Operation } from './settings.ts';

/** Which requests it hits, for how long, and what it does. With no `count` or `forMs` it lasts until cleared. */
export interface Fault {
  readonly operation?: Operation;
  /** The object's key, or a listing's prefix. */
  readonly key?: string;
  readonly keyPrefix?: string;
  /** Only listing pages after the first. */
  readonly laterPages?: boolean;
  /** Only ranges that start at this offset or later, and so also each retry of one. */
  readonly fromByte?: number;
  /** Lets this many matching requests pass first. */
  readonly skip?: number;
  /** Hits this share of matching requests, the same ones in every run. */
  readonly chance?: number;
  readonly count?: number;
  readonly forMs?: number;

  /** Answers with this error. */
  readonly status?: number;
  readonly code?: string;
  readonly delayMs?: number;
  readonly rate?: number;
  /** Never answers. */
  readonly hang?: boolean;
  /** Closes the connection with no answer. */
  readonly reset?: boolean;
  /** Goes silent after `afterBytes` of the body, by default half. */
  readonly stall?: boolean;
  /** Closes the connection at that point. */
  readonly cut?: boolean;
  readonly afterBytes?: number;
  /** Answers a range with 200 and the whole object. */
  readonly ignoreRange?: boolean;
  /** Answers with a range that starts one byte off, and says so in `Content-Range`. */
  readonly wrongRange?: boolean;
  /** Answers with another version's ETag and bytes. */
  readonly wrongEtag?: boolean;
  readonly ignoreIfMatch?: boolean;
}

interface ActiveFault {
  readonly fault: Fault;
  readonly untilMs: number;
  seen: number;
  hits: number;
}

function matches(fault: Fault, { operation, key, query, headers }: BucketRequest): boolean {
  const target = operation === 'list' ? (query.get('prefix') ?? '') : key;
  return (
    (fault.operation ?? operation) === operation &&
    (fault.key ?? target) === target &&
    target.startsWith(fault.keyPrefix ?? '') &&
    Number(/\d+/.exec(headers.range ?? '') ?? 0) >= (fault.fromByte ?? 0) &&
    (!fault.laterPages || query.has('continuation-token') || query.has('marker'))
  );
}

export class Faults {
  #active: ActiveFault[] = [];
  #draws = 0;

  add(fault: Fault): void {
    this.#active.push({ fault, untilMs: Date.now() + (fault.forMs ?? Infinity), seen: 0, hits: 0 });
  }

  clear(): void {
    this.#active = [];
  }

  /** The oldest fault that hits this request. */
  take(request: BucketRequest): Fault | undefined {
    for (const active of this.#active) {
      const { skip = 0, count = Infinity, chance = 1 } = active.fault;
      if (active.hits >= count || Date.now() >= active.untilMs || !matches(active.fault, request)) continue;
      if (active.seen++ < skip || seededView(0, this.#draws++, 1).readUInt8() >= chance * 256) continue;
      active.hits++;
      return active.fault;
    }
    return undefined;
  }
}
