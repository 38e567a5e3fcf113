import { KiB } from '../../agent/units.ts';
import { type Bulk, bulkKey } from '../../demo/bucket/bulk-source.ts';
import { NO_TIME_LIMIT, read, TIME_LIMIT_SECONDS, verify } from '../readers.ts';
import { mountSystem } from '../systems.ts';
import { measure, type Scenario, type Trial } from '../trial.ts';
import type { System } from '../workloads.ts';

const ALL: System[] = ['efc', 's3fs', 'rclone', 'local'];

export function smallFiles(trial: Trial, times = 1): Bulk {
  return { prefix: `small-x${times}/`, count: trial.scaled(2000) * times, size: 100 * KiB };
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
      const limit = trial.system === 'efc' ? NO_TIME_LIMIT : TIME_LIMIT_SECONDS;
      const { reached, names } = await measure(trial, first, pids, () => read('epochs', path, limit, 1, bulk.count));
      await measure(trial, second, pids, () => read('epochs', path, limit, 2, reached));
      const unchecked = names.values();
      const check = async (): Promise<void> => {
        for (const name of unchecked) await verify(path + name, { size: bulk.size, seed: Number(name) });
      };
      // One at a time, a system that asks the bucket at each open would take minutes.
      await Promise.all(Array.from({ length: 8 }, check));
    },
  };
}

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
