import { GiB, MiB } from '../agent/units.ts';
import type { Bulk } from '../demo/bucket/bulk-source.ts';
import type { LocalBucket } from '../demo/bucket/local-bucket.ts';
import type { SeededContent } from '../demo/bucket/objects.ts';
import type { MountOptions } from '../demo/local-mount.ts';
import type { Scratch } from '../demo/scratch.ts';
import { cpuSeconds, residentMiB } from './usage.ts';
import { type Reading, rateOf, type Sample, type System, type Workload } from './workloads.ts';

/** Samples for each run of a workload that takes under a second, and so varies most. */
export const SHORT_TURNS = 3;

/** What a scenario reads. */
export interface Data {
  /** The size of efc-agent's memory tier, if it should not fit the data. */
  readonly tierMiB?: number;
  readonly files?: Record<string, SeededContent>;
  readonly bulk?: Bulk;
}

/** One run of a scenario on one system, with mounts and caches of its own. */
export interface Trial {
  readonly system: System;
  readonly scratch: Scratch;
  readonly bucket: LocalBucket;
  /** Holds the plain files of the `local` system from one trial to the next. */
  readonly localDir: string;
  readonly mountOptions: MountOptions;
  readonly runs: number;
  /** A size or a count at the run's scale. */
  scaled(amount: number): number;
  wants(workload: Workload): boolean;
  record(workload: Workload, sample: Sample): void;
  /** In a scenario whose trials run `together`, resolves once each of the others has had a turn. */
  nextTurn(): Promise<void>;
}

export interface Scenario {
  readonly workloads: readonly Workload[];
  readonly systems: readonly System[];
  /** Without it, each system has a trial for each run. `together` has one each, and they take turns at sampling. */
  readonly trials?: 'once' | 'together';
  run(trial: Trial): Promise<void>;
}

/** Runs a reader, and records its rate with what it cost the processes `pids` and the bucket. */
export async function measure<R extends Reading>(
  trial: Trial,
  workload: Workload,
  pids: number[],
  reader: () => Promise<R>,
): Promise<R> {
  await trial.bucket.resetCounts();
  const before = cpuSeconds(pids);
  const reading = await reader();
  const after = cpuSeconds(pids);
  // Each time is rounded to ticks by itself, so a part may come out above the whole.
  const all = after.all - before.all;
  const { requests, bytes } = await trial.bucket.counts();
  const perGiB = (seconds: number): number | undefined =>
    pids.length > 0 && reading.bytes > 0 ? seconds / (reading.bytes / GiB) : undefined;
  trial.record(workload, {
    value: rateOf(reading),
    cpu: perGiB(all),
    mainCpu: trial.system.startsWith('efc') ? perGiB(Math.min(after.main - before.main, all)) : undefined,
    peakMiB: residentMiB(pids, 'VmHWM') || undefined,
    requests,
    bucketMiB: bytes / MiB,
  });
  return reading;
}
