import type { Cache } from '../cache/cache.ts';
import type { Origin } from '../origin/origin.ts';
import type { Cluster } from '../peers/cluster.ts';
import type { BufferPool } from '../workers/buffer-pool.ts';
import type { ReadStats } from './stats.ts';
import type { TokenBucket } from './token-bucket.ts';

/** What every part of the read path works with. */
export interface ReadParts {
  readonly buffers: BufferPool;
  readonly cache: Cache;
  readonly origin: Origin;
  /** A function because the cluster, which serves from the read path, is made after it. */
  readonly cluster: () => Cluster;
  readonly traffic: TokenBucket;
  readonly stats: ReadStats;
}
