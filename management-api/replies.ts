import type { TierStatus } from '../agent/cache/tier-status.ts';
import type { OriginStatus } from '../agent/origin/origin.ts';
import type { ClusterStatus } from '../agent/peers/cluster.ts';
import type { Source, TIER_COUNTERS } from '../agent/read/stats.ts';
import type { Eviction, Locality, NodeBytes } from '../agent/warmup/holdings.ts';

export type { NodeBytes };

// The JSON that the routes send. A field whose value is `undefined` is absent.

/** Values of `ErrorCode`. Scripts test them, so a number never changes its meaning. */
export const ERROR_CODES = {
  OK: 0,
  BAD_INPUT: 1,
  /** No such path, running task or route. */
  NOT_FOUND: 2,
  DENIED: 3,
  ARCHIVED: 4,
  NO_ROOM: 5,
  UNAVAILABLE: 6,
  /** An object kept changing. */
  STALE: 7,
  /** The request lacks the token, or came from another site. */
  REFUSED: 8,
  INTERNAL: 9,
} as const;

/** The whole reply of an action, and of any request that fails with an HTTP status other than 200. */
export interface Outcome {
  readonly ErrorCode: number;
  readonly ErrorMessage: string;
}

export type TaskStatus = 'running' | 'completed' | 'canceled' | 'failed';

/** `TotalSize` grows while the listing is under way. */
export interface TaskInfo extends Outcome {
  readonly CompletedSize: number;
  readonly IsDir: boolean;
  readonly Path: string;
  readonly Pattern: string;
  readonly Status: TaskStatus;
  /** Microseconds since 1970. */
  readonly SubmitTime: number;
  readonly TotalSize: number;
}

export interface WarmupResult extends Outcome {
  readonly Location: string;
  readonly Path: string;
  /** With `stat` alone: the tasks of exactly this path, newest first. */
  readonly TaskInfos?: readonly TaskInfo[];
}

/** `/v1/warmup/load`, `/v1/warmup/stat` and `/v1/warmup/cancel`. Once `load` has answered, `stat` shows its task. */
export interface WarmupReply extends Outcome {
  /** One a path, with HTTP status 200. The top `ErrorCode` is that of the first path that failed, or 0. */
  readonly Results: readonly WarmupResult[];
}

/** `/v1/warmup/tasks`: the cluster's latest tasks under this mount, running ones first. */
export interface TasksReply {
  readonly TaskInfos: readonly TaskInfo[];
}

type TierCounter = (typeof TIER_COUNTERS)[number];

/** `/v1/tier`, and `/v1/tier/clear`, which answers with the zeroed counters. */
export type TierReply = Readonly<Record<TierCounter | `${TierCounter}_bytes`, number>>;

/** `/v1/locality`. With several paths, the figures are their sums. */
export interface LocalityReply extends Outcome, Locality {
  readonly path: string;
}

/** `POST /v1/cache/evict`. `ErrorCode` is `UNAVAILABLE`, with HTTP status 200, when a node could not be reached. */
export interface EvictReply extends Outcome, Eviction {
  readonly path: string;
}

export interface TierSummary {
  readonly kind: TierStatus['kind'];
  readonly path: string;
  readonly capacity_bytes: number;
  readonly used_bytes: number;
  readonly objects: number;
  readonly evicted_blocks: number;
  readonly damaged_blocks: number;
  /** An older agent gives neither of these. */
  readonly room_bytes?: number;
  readonly set_aside?: boolean;
  readonly problem: string | undefined;
}

export interface PeerSummary {
  readonly id: string;
  readonly address: string;
  readonly zone: string | undefined;
  readonly weight: number;
  readonly state: ClusterStatus['peers'][number]['state'];
  readonly problem: string | undefined;
  readonly rootlist_differs: boolean;
}

/** `/v1/status`. It waits for neither the bucket nor a peer. */
export interface StatusReply {
  readonly version: string;
  readonly pid: number;
  readonly supervisor_pid: number;
  /** Of the serving process. */
  readonly uptime_seconds: number;
  readonly memory_bytes: number;
  /** Why the options do not fit the control group's memory limit. */
  readonly memory_problem: string | undefined;
  readonly log_file: string;
  readonly mount_point: string;
  readonly prefix: string;
  /** Every mount that this agent serves. */
  readonly mount_points: readonly string[];
  /** Name to value in force. An option that is unset and has no default is `null`. */
  readonly options: Readonly<Record<string, string | number | boolean | readonly string[] | null>>;
  readonly bucket: {
    readonly name: string;
    readonly endpoint: string;
    readonly requests: number;
    readonly bytes_received: number;
    /** Fetched for this node's readers, also through a peer or on a guess. Warm-ups do not count. */
    readonly bytes_for_readers: number;
  };
  readonly credentials: {
    readonly kind: OriginStatus['credentials'];
    /** ISO 8601. */
    readonly expires_at: string | undefined;
    readonly problem: string | undefined;
  };
  readonly fast_paths: {
    readonly passthrough: boolean;
    readonly passthrough_problem: string | undefined;
    readonly worker_threads: number;
  };
  readonly inodes: number;
  readonly tiers: readonly TierSummary[];
  /** Every member, this node too if it is one. */
  readonly peers: readonly PeerSummary[];
  readonly cluster: {
    readonly self: string;
    readonly admission: ClusterStatus['admission'];
    readonly rootlist_problem: string | undefined;
    readonly bytes_received: number;
    readonly bytes_sent: number;
  };
  /** Since the serving process started. `passthrough` counts opens, and the sizes of the files opened. */
  readonly reads: Readonly<Record<Source | 'passthrough', { readonly count: number; readonly bytes: number }>>;
  /** The latest `EIO` or `EACCES` on any of the agent's mounts. `at` is ISO 8601. */
  readonly last_failure: { readonly at: string; readonly errno: string; readonly cause: string } | undefined;
  /** Why the management port is not listening. */
  readonly port_problem: string | undefined;
}

/** `/v1/bucket/check` lists the start of the mount's prefix. A refusal is an `Outcome` with the cause and the cure. */
export interface BucketCheckReply extends Outcome {
  readonly seconds: number;
  readonly is_empty: boolean;
}

/** `/v1/peers/check` asks members for their tiers, and so dials those that are idle. */
export interface PeersCheckReply {
  /** Of a large cluster, only the first are asked. */
  readonly members: number;
  readonly nodes: readonly {
    readonly address: string;
    readonly capacity_bytes: number;
    readonly used_bytes: number;
    readonly problem: string | undefined;
  }[];
}

/** `/healthz`: 200 with `ok` while a mount is served, otherwise 503. */
export interface HealthReply {
  readonly status: 'ok' | 'starting';
}
