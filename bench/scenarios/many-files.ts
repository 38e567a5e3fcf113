import { KiB, MiB } from '../../agent/units.ts';
import { type Bulk, bulkKey } from '../../demo/bucket/bulk-source.ts';
import { mountCluster } from '../../demo/local-cluster.ts';
import { NO_TIME_LIMIT, read, TIME_LIMIT_SECONDS, verify } from '../readers.ts';
import { efcOptions, mountEfc, mountSystem, publish } from '../systems.ts';
import { measure, type Scenario, type Trial } from '../trial.ts';
import { warmMemory } from '../warm-memory.ts';
import type { System } from '../workloads.ts';

const ALL: System[] = ['efc', 's3fs', 'rclone', 'local'];

export function smallFiles(trial: Trial, times = 1): Bulk {
  return { prefix: `small-x${times}/`, count: trial.scaled(2000) * times, size: 100 * KiB };
}

function timeLimit({ system }: Trial): number {
  return system === 'efc' ? NO_TIME_LIMIT : TIME_LIMIT_SECONDS;
}

async function verifyFiles(path: string, names: string[], { size }: Bulk): Promise<void> {
  const unchecked = names.values();
  const check = async (): Promise<void> => {
    for (const name of unchecked) await verify(path + name, { size, seed: Number(name) });
  };
  // One at a time, a system that asks the bucket at each open would take minutes.
  await Promise.all(Array.from({ length: 8 }, check));
}

export function epochs(times: 1 | 10): Scenario {
  const [first, second] = times === 1 ? (['epoch1', 'epoch2'] as const) : (['epoch1-x10', 'epoch2-x10'] as const);
  return {
    workloads: [first, second],
    systems: times === 1 ? ALL : ['efc'],
    trials: times > 1 ? 'once' : undefined,
    run: async (trial): Promise<void> => {
      const bulk = smallFiles(trial, times);
      const { dir, pids } = await mountSystem(trial, { bulk });
      const path = `${dir}/${bulk.prefix}`;
      const limit = timeLimit(trial);
      const { reached, names } = await measure(trial, first, pids, () => read('epochs', path, limit, 1, bulk.count));
      await measure(trial, second, pids, () => read('epochs', path, limit, 2, reached));
      await verifyFiles(path, names, bulk);
    },
  };
}

export const manifest: Scenario = {
  workloads: ['manifest'],
  systems: ALL,
  run: async (trial): Promise<void> => {
    const bulk = smallFiles(trial);
    const { dir, pids } = await mountSystem(trial, { bulk });
    const path = `${dir}/${bulk.prefix}`;
    const { names } = await measure(trial, 'manifest', pids, () =>
      read('manifest', path, timeLimit(trial), bulk.count),
    );
    await verifyFiles(path, names, bulk);
  },
};

/** The primer fills the agent's cache, which has room for a third of the files. */
export function inOrder(workload: 'in-order' | 'in-order-3m'): Scenario {
  return {
    workloads: [workload],
    systems: ALL,
    run: async (trial): Promise<void> => {
      const bulk =
        workload === 'in-order' ? smallFiles(trial) : { prefix: 'medium/', count: trial.scaled(240), size: 3 * MiB };
      const { dir, pids } = await mountSystem(trial, { bulk, tierMiB: Math.ceil((bulk.count * bulk.size) / 3 / MiB) });
      const path = `${dir}/${bulk.prefix}`;
      const { names } = await measure(trial, workload, pids, () => read('in_order', path, timeLimit(trial)));
      await verifyFiles(path, names, bulk);
    },
  };
}

/** The second epoch of a data set of which three quarters fit the cache. The first stands in for the primer. */
export function overflow(workload: 'overflow' | 'overflow-shards'): Scenario {
  return {
    workloads: [workload],
    systems: ['efc', 'efc-keep'],
    run: async (trial): Promise<void> => {
      const isShuffled = workload === 'overflow';
      const bulk = isShuffled ? smallFiles(trial) : { prefix: 'shards/', count: trial.scaled(40), size: 32 * MiB };
      await publish(trial, { bulk });
      const tierMiB = Math.ceil((bulk.count * bulk.size * 3) / 4 / MiB);
      const { dir, pids } = await mountEfc(trial, efcOptions(trial, { tierMiB }));
      const path = `${dir}/${bulk.prefix}`;
      const epoch = (number: number): ReturnType<typeof read> =>
        read('past_page_cache', path, NO_TIME_LIMIT, ...(isShuffled ? [number] : []));
      await epoch(1);
      const { names } = await measure(trial, workload, pids, () => epoch(2));
      await verifyFiles(path, names, bulk);
    },
  };
}

/** Each node has room for half of the files. */
export const clusterEpoch: Scenario = {
  workloads: ['cluster-epoch'],
  systems: ['efc'],
  run: async (trial): Promise<void> => {
    const bulk = smallFiles(trial, 3);
    const bytes = bulk.count * bulk.size;
    await publish(trial, { bulk });
    const releaseMemory = await warmMemory(trial, bytes);
    const options = efcOptions(trial, { tierMiB: Math.ceil(bytes / 2 / MiB) });
    const { nodes } = await mountCluster(trial.scratch, trial.bucket, 3, options);
    releaseMemory();
    const [path = '', ...others] = nodes.map((node) => node.path(bulk.prefix));
    const pids = nodes.flatMap((node) => node.pids());
    const { names } = await measure(trial, 'cluster-epoch', pids, () =>
      read('cluster_epoch', path, NO_TIME_LIMIT, ...others),
    );
    await verifyFiles(path, names, bulk);
  },
};

export const walk: Scenario = {
  workloads: ['walk'],
  systems: ALL,
  run: async (trial): Promise<void> => {
    const filesEach = 10;
    const keys = Array.from({ length: trial.scaled(300) * filesEach }, (_, index) =>
      bulkKey(`${bulkKey('tree/', Math.floor(index / filesEach))}/`, index),
    );
    const files = Object.fromEntries(keys.map((key, seed) => [key, { size: 10, seed }]));
    const { dir, pids } = await mountSystem(trial, { files });
    const { names } = await measure(trial, 'walk', pids, () => read('walk', `${dir}/tree`, NO_TIME_LIMIT));
    if (names.join() !== keys.map((key) => `${dir}/${key}`).join()) throw new Error(`${dir}/tree lists wrong names`);
  },
};

export function listing(times: 1 | 10): Scenario {
  const workload = times === 1 ? 'list' : 'list-x10';
  return {
    workloads: [workload],
    systems: times === 1 ? ALL : ['efc'],
    trials: times > 1 ? 'once' : undefined,
    run: async (trial): Promise<void> => {
      const bulk = { prefix: `${workload}/`, count: trial.scaled(20_000) * times, size: 10 };
      const { dir, pids } = await mountSystem(trial, { bulk });
      const { names } = await measure(trial, workload, pids, () =>
        read('long_listing', `${dir}/${workload}`, NO_TIME_LIMIT),
      );
      if (names.length !== bulk.count || names.some((entry, index) => entry !== `${bulkKey('', index)} ${bulk.size}`)) {
        throw new Error(`${dir}/${workload} lists wrong names or sizes`);
      }
    },
  };
}
