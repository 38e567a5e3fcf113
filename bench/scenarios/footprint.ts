import { readdirSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountCluster } from '../../demo/local-cluster.ts';
import { mountBucket } from '../../demo/local-mount.ts';
import { runOrThrow } from '../../demo/run.ts';
import { NO_TIME_LIMIT, read } from '../readers.ts';
import { publish } from '../systems.ts';
import type { Scenario } from '../trial.ts';
import { residentMiB } from '../usage.ts';
import { largeFile } from './large-file.ts';
import { smallFiles } from './many-files.ts';

/** Lets whatever starts lazily after a mount finish starting. */
const SETTLE_MS = 2000;
/** Holds either data set. */
const TIER_MIB = 2048;

/** The largest set-up: a cluster member with both tiers and the management port. */
export const idle: Scenario = {
  workloads: ['idle'],
  systems: ['efc'],
  trials: 'once',
  run: async (trial): Promise<void> => {
    const tiers = { g_tier_DadiMemCacheCapacityMB: TIER_MIB, g_tier_DadiDiskCacheCapacityMB: TIER_MIB };
    const { nodes } = await mountCluster(trial.scratch, trial.bucket, 2, { ...tiers, ...trial.mountOptions });
    await sleep(SETTLE_MS);
    trial.record('idle', { value: Math.max(...nodes.map((node) => residentMiB(node.pids(), 'VmRSS'))) });
  },
};

/** The bytes of LevelDB's tables and logs under `dir`. */
function indexBytes(dir: string): number {
  const files = readdirSync(dir, { recursive: true, encoding: 'utf8' }).filter((name) =>
    /\/\d+\.(ldb|log)$/.test(name),
  );
  if (files.length === 0) throw new Error(`no index under ${dir}`);
  return files.reduce((sum, name) => sum + statSync(`${dir}/${name}`).size, 0);
}

export function indexSize(workload: 'index' | 'index-small'): Scenario {
  return {
    workloads: [workload],
    systems: ['efc'],
    trials: 'once',
    run: async (trial): Promise<void> => {
      const bulk = smallFiles(trial);
      await publish(trial, { files: { cold: largeFile(trial) }, bulk });
      const mount = await mountBucket(trial.scratch, trial.bucket, { g_tier_DadiDiskCacheCapacityMB: TIER_MIB });
      const { bytes } = await (workload === 'index'
        ? read('dd', mount.path('cold'), NO_TIME_LIMIT)
        : read('epochs', mount.path(bulk.prefix), NO_TIME_LIMIT, 1, bulk.count));
      // Opening the index again folds its write-ahead log into tables.
      await mount.stop();
      await mount.mount();
      await mount.stop();
      trial.record(workload, { value: (100 * indexBytes(String(mount.options.g_tier_DadiDiskCachePath))) / bytes });
    },
  };
}

/** Not scaled, since a small count would measure the code and not the index. */
export function indexInMemory(workload: 'index-memory' | 'index-memory-small', count: number, size: number): Scenario {
  return {
    workloads: [workload],
    systems: ['efc'],
    trials: 'once',
    run: async (trial): Promise<void> => {
      const args = ['--expose-gc', `${import.meta.dirname}/../index-memory.ts`, count, size].map(String);
      trial.record(workload, { value: (100 * Number(await runOrThrow(process.execPath, args))) / (count * size) });
    },
  };
}
