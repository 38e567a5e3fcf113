import { messageOf } from '../agent/errors.ts';
import { GiB, KiB } from '../agent/units.ts';
import { startLocalBucket } from '../demo/bucket/local-bucket.ts';
import { LIKE_A_REAL_BUCKET } from '../demo/bucket/settings.ts';
import type { MountOptions } from '../demo/local-mount.ts';
import { Scratch } from '../demo/scratch.ts';
import { formatFigure } from './report.ts';
import { Results } from './results.ts';
import { idle, indexInMemory, indexSize } from './scenarios/footprint.ts';
import {
  cached,
  cold,
  coldOverHttps,
  coldTenTimes,
  jumpingReader,
  mappedModel,
  shuffledRecords,
} from './scenarios/large-file.ts';
import { clusterEpoch, epochs, inOrder, listing, manifest, overflow, walk } from './scenarios/many-files.ts';
import { fromPeer } from './scenarios/peer.ts';
import type { Scenario, Trial } from './trial.ts';
import { type System, WORKLOADS, type Workload } from './workloads.ts';

export interface Plan {
  readonly only: readonly Workload[];
  readonly systems: readonly System[];
  readonly runs: number;
  readonly scale: number;
  readonly options: MountOptions;
}

const SCENARIOS: Scenario[] = [
  cold,
  coldOverHttps,
  cached,
  mappedModel('mmap'),
  mappedModel('mmap-one', ['efc']),
  mappedModel('safetensors'),
  jumpingReader('checkpoint'),
  jumpingReader('skim'),
  shuffledRecords,
  epochs(1),
  manifest,
  inOrder('in-order'),
  inOrder('in-order-3m'),
  overflow('overflow'),
  overflow('overflow-shards'),
  clusterEpoch,
  walk,
  listing(1),
  fromPeer('peer'),
  fromPeer('peer-tls'),
  idle,
  indexSize('index'),
  indexSize('index-small'),
  indexInMemory('index-memory', 100, GiB),
  indexInMemory('index-memory-small', 200_000, 100 * KiB),
  epochs(10),
  listing(10),
  coldTenTimes,
];

/** A system whose trials of a scenario take longer than this on average gets fewer of them. */
const SECONDS_A_TRIAL = 8;

/** Systems take turns, so that a change in the machine's speed touches them alike. A failed trial does not end the run. */
export async function runScenarios(plan: Plan, signal: AbortSignal): Promise<{ results: Results; failures: string[] }> {
  const results = new Results();
  const failures: string[] = [];
  await using shared = new Scratch();
  const bucket = await startLocalBucket(LIKE_A_REAL_BUCKET);
  shared.defer(bucket.close);
  const wants = (workload: Workload): boolean => plan.only.includes(workload);
  const runTrial = async (scenario: Scenario, system: System, nextTurn: Trial['nextTurn']): Promise<boolean> => {
    const record: Trial['record'] = (workload, sample): void => {
      if (!wants(workload)) return;
      results.add(workload, system, sample);
      console.error(
        `${workload.padEnd(20)}${system.padEnd(12)}${formatFigure(sample.value).padStart(9)} ${WORKLOADS[workload].unit}`,
      );
    };
    // An even size keeps a model's weights whole.
    const scaled = (amount: number): number => 2 * Math.ceil((amount * plan.scale) / 2);
    const { runs, options: mountOptions } = plan;
    signal.throwIfAborted();
    try {
      await using scratch = new Scratch();
      await scenario.run({
        system,
        scratch,
        bucket,
        localDir: shared.dir,
        mountOptions,
        runs,
        scaled,
        wants,
        record,
        nextTurn,
      });
      return true;
    } catch (error) {
      failures.push(`${scenario.workloads[0]} on ${system} failed: ${messageOf(error)}`);
      console.error(failures.at(-1));
      return false;
    }
  };
  for (const scenario of SCENARIOS.filter(({ workloads }) => workloads.some(wants))) {
    const systems = scenario.systems.filter((system) => plan.systems.includes(system));
    if (scenario.trials === 'together') {
      await takeTurns(systems, (system, nextTurn) => runTrial(scenario, system, nextTurn));
      continue;
    }
    const secondsLeft = new Map(systems.map((system) => [system, SECONDS_A_TRIAL * plan.runs]));
    for (let run = 0; run < (scenario.trials === 'once' ? 1 : plan.runs); run++) {
      for (const [system, left] of secondsLeft) {
        const started = performance.now();
        const succeeded = await runTrial(scenario, system, async (): Promise<void> => {});
        const leftNow = left - (performance.now() - started) / 1000;
        if (succeeded && leftNow > 0) secondsLeft.set(system, leftNow);
        else secondsLeft.delete(system);
      }
    }
  }
  return { results, failures };
}

/** Runs `work` for every system, but only one at a time: each goes on until it ends or calls `nextTurn`. */
async function takeTurns(
  systems: readonly System[],
  work: (system: System, nextTurn: () => Promise<void>) => Promise<unknown>,
): Promise<void> {
  const waiting: (() => void)[] = [];
  const queueUp = (): Promise<void> => new Promise((resolve) => waiting.push(resolve));
  const passOn = (): void => waiting.shift()?.();
  const nextTurn = (): Promise<void> => {
    const turn = queueUp();
    passOn();
    return turn;
  };
  const works = systems.map((system) =>
    queueUp()
      .then(() => work(system, nextTurn))
      .finally(passOn),
  );
  passOn();
  await Promise.allSettled(works);
  await Promise.all(works);
}
