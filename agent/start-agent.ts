import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { startManagement } from '../management-api/management.ts';
import type { Agent, AgentConfig, MountConfig, ServedMount } from './agent.ts';
import { Cache, type CacheLayout } from './cache/cache.ts';
import type { TierStatus } from './cache/tier-status.ts';
import { messageOf } from './errors.ts';
import { type MemoryPlan, planMemory } from './memory-limit.ts';
import { type Mount, serveMount } from './namespace/serve-mount.ts';
import { type Options, USES_ONLY_ROLE } from './options/table.ts';
import { createOrigin } from './origin/create-origin.ts';
import type { BucketRequest } from './origin/origin.ts';
import type { Cluster } from './peers/cluster.ts';
import { loneCluster } from './peers/lone-cluster.ts';
import { createReadServices } from './read/read-services.ts';
import { ReadStats } from './read/stats.ts';
import { TokenBucket } from './read/token-bucket.ts';
import { KiB, MiB } from './units.ts';
import { createWarmup } from './warmup/warmup.ts';
import { BufferPool } from './workers/buffer-pool.ts';
import { WorkerPool } from './workers/pool.ts';

/** How long to wait for the tiers before going on without them. A new mount outwaits a directory's lock. */
const NEW_TIERS_WAIT_MS = 15_000;
const LIVE_TIERS_WAIT_MS = 3000;
/** A hung cache disk or peer must not hold up an unmount. */
const CLOSE_WAIT_MS = 2000;

/** Wires the parts of a serving process together. If this fails, the process should exit. */
export async function startAgent(initial: AgentConfig, log: Logger): Promise<Agent> {
  let config = initial;
  const { options, stateDir, recovering } = config;
  let memory = planMemory(options);
  const poolMiB = memory.buffersMiB;
  const buffers = new BufferPool(poolMiB * MiB, options.g_tier_BlockSize, options.g_tier_DadiCachePageSizeKB * KiB);
  const workers = new WorkerPool(buffers.shared);
  const cache = new Cache(buffers, workers, log);
  const tiersOpen = cache.arrange(layoutOf(config, memory)).catch((error: unknown) => {
    if (!recovering) throw error;
    log.warn(messageOf(error));
  });
  const tiersReady = within(recovering ? LIVE_TIERS_WAIT_MS : NEW_TIERS_WAIT_MS, tiersOpen);
  // It is awaited further down, so that the indexes load while the rest starts.
  tiersReady.catch(() => undefined);

  let recordBucketRequest: ((request: BucketRequest) => void) | undefined;
  const onRequest = (request: BucketRequest): void => recordBucketRequest?.(request);
  const origin = await createOrigin(config.origin, { workers, log, onRequest });
  const stats = new ReadStats();
  const traffic = new TokenBucket(options.g_tier_DadiSdkGetTrafficLimit);
  let cluster = loneCluster();
  const parts = { buffers, cache, origin, stats, traffic, cluster: (): Cluster => cluster };
  const { reader, server, nodeCache } = createReadServices(parts);
  if (options.g_tier_DadiIsDistributed) {
    const { joinCluster } = await import('./peers/join-cluster.ts');
    cluster = await joinCluster({ options, origin, workers, server, stateDir, recovering, log });
  }
  // After a crash, readers are waiting, and most need no thread.
  if (!recovering) workers.warmUp();
  await tiersReady;

  const mounts = new Set<Mount>();
  const shared = { cluster, origin, cache: nodeCache, log };
  const storesData = options.g_tier_DadiRootClientType !== USES_ONLY_ROLE;
  const warmup = await createWarmup({ ...shared, mounts: (): Mount[] => [...mounts], storesData, stateDir });
  const management = await startManagement({
    ...shared,
    config: (): AgentConfig => config,
    tiers: (): TierStatus[] => cache.status(),
    memoryProblem: (): string | undefined => memory.problem,
    warmup,
    stats,
    workerThreads: workers.size,
  });
  recordBucketRequest = (request: BucketRequest): void => management.recordBucketRequest(request);
  /** The supervisor may stop the agent while it still tells peers of an unmount. */
  let farewell: Promise<void> = Promise.resolve();
  const announcePrefixes = (): void => cluster.setPrefixes([...mounts].map((mount) => mount.config.prefix));

  return {
    async serve(mountConfig: MountConfig, fuseFd: number): Promise<ServedMount> {
      const mount = await serveMount(mountConfig, fuseFd, { origin, reader, stats, log });
      mounts.add(mount);
      announcePrefixes();
      await management.addMount(mount);
      const ended = mount.ended.then(async () => {
        mounts.delete(mount);
        farewell = within(CLOSE_WAIT_MS, warmup.failUnmounted());
        await farewell;
        announcePrefixes();
        return management.removeMount(mount);
      });
      return { ended };
    },

    async retune(next: Options): Promise<void> {
      config = { ...config, options: next };
      log.level = next.log_level;
      traffic.rate = next.g_tier_DadiSdkGetTrafficLimit;
      memory = planMemory(next, poolMiB);
      await within(NEW_TIERS_WAIT_MS, cache.arrange(layoutOf(config, memory)));
    },

    isResponsive: (): boolean => workers.isResponsive(),

    waitingRequests: (): object[] => [...mounts].flatMap((mount) => mount.waitingRequests()),

    async stop(isLast: boolean): Promise<void> {
      await Promise.all([...mounts].map((mount) => mount.stop()));
      if (isLast) mounts.clear();
      await Promise.all([farewell, isLast && within(CLOSE_WAIT_MS, warmup.failUnmounted())]);
      await within(
        CLOSE_WAIT_MS,
        Promise.allSettled([warmup.close(), management.close(), cluster.close(), origin.close(), cache.close()]),
      );
    },
  };
}

function layoutOf({ options, memoryTierDir }: AgentConfig, memory: MemoryPlan): CacheLayout {
  return {
    memoryPath: memoryTierDir,
    memoryBytes: memory.tierMiB * MiB,
    diskPaths: options.g_tier_DadiDiskCachePath,
    diskBytes: options.g_tier_DadiDiskCacheCapacityMB * MiB,
    keepSeconds: options.keep_seconds,
  };
}

/** Stops waiting after `ms`. The work goes on. */
async function within(ms: number, work: Promise<unknown>): Promise<void> {
  await Promise.race([work, sleep(ms, undefined, { ref: false })]);
}
