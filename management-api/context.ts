import type { Logger } from 'pino';
import type { AgentConfig } from '../agent/agent.ts';
import type { TierStatus } from '../agent/cache/tier-status.ts';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import type { Origin } from '../agent/origin/origin.ts';
import type { Cluster } from '../agent/peers/cluster.ts';
import type { ReadStats } from '../agent/read/stats.ts';
import type { NodeCache } from '../agent/read/types.ts';
import type { Warmup } from '../agent/warmup/warmup.ts';
import type { Measurements } from './measurements.ts';

/** The parts of the agent that are managed. */
export interface ManagedAgent {
  readonly config: () => AgentConfig;
  readonly origin: Origin;
  readonly cluster: Cluster;
  readonly cache: NodeCache;
  readonly warmup: Warmup;
  readonly stats: ReadStats;
  readonly tiers: () => TierStatus[];
  readonly memoryProblem: () => string | undefined;
  readonly workerThreads: number;
  readonly log: Logger;
}

/** What the routes work on. */
export interface Context extends ManagedAgent {
  /** Oldest first. */
  readonly mounts: () => readonly Mount[];
  readonly measurements: Measurements;
  readonly portProblem: () => string | undefined;
}

/** Where a request came in. */
export interface Entrance {
  /** The mount that paths are relative to. The port has none until the first is served. */
  mount(): Mount | undefined;
  /** Set on the port. A socket is guarded by its file mode alone. */
  readonly port?: {
    readonly isLoopback: boolean;
    readonly token: () => Promise<string | undefined>;
  };
}
