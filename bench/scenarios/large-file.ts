import { GiB, MiB } from '../../agent/units.ts';
import { makeCertificate } from '../../demo/bucket/certificate.ts';
import { startLocalBucket } from '../../demo/bucket/local-bucket.ts';
import type { SeededContent } from '../../demo/bucket/objects.ts';
import { LIKE_A_REAL_BUCKET } from '../../demo/bucket/settings.ts';
import { dropPages } from '../../demo/files.ts';
import { modelFile } from '../../demo/model-file.ts';
import { NO_TIME_LIMIT, type Reader, read, readAtRandom, TIME_LIMIT_SECONDS, verify } from '../readers.ts';
import { fetchRanges } from '../references.ts';
import { mountProgram, mountSystem, publish } from '../systems.ts';
import { measure, type Scenario, SHORT_TURNS, type Trial } from '../trial.ts';
import type { Reading, System, Workload } from '../workloads.ts';

const COLD_READERS: Partial<Record<Workload, Reader>> = {
  mmap: 'quarters',
  'mmap-one': 'whole',
  safetensors: 'tensors',
  checkpoint: 'checkpoint',
  skim: 'skim',
  records: 'records',
};
/** Read-ahead knows a model by its name. */
const KEYS: Partial<Record<Workload, string>> = { safetensors: 'model.safetensors', checkpoint: 'model.pt' };

export function largeFile(trial: Trial, times = 1): SeededContent {
  return { size: trial.scaled(GiB) * times, seed: 1 };
}

async function readCold(
  trial: Trial,
  workload: Workload,
  content: SeededContent,
  env?: Record<string, string>,
): Promise<void> {
  const key = KEYS[workload] ?? workload;
  const { dir, pids } = await mountSystem(trial, { files: { [key]: content } }, env);
  const path = `${dir}/${key}`;
  const reader = COLD_READERS[workload] ?? 'dd';
  // s3fs fetches 320 MiB at a time. A read cut short would be charged for a batch that it never got.
  const { ranges } = await measure(trial, workload, pids, () => read(reader, path, NO_TIME_LIMIT));
  await verify(path, content, ranges);
}

export const cold: Scenario = {
  workloads: ['cold'],
  systems: ['efc', 'efc-whole', 's3fs', 'rclone', 'local', 'ranged'],
  run: async (trial): Promise<void> => {
    const content = largeFile(trial);
    if (trial.system !== 'ranged') return readCold(trial, 'cold', content);
    await publish(trial, { files: { cold: content } });
    await measure(trial, 'cold', [], () => fetchRanges(trial.bucket, 'cold', content.size));
  },
};

export const coldTenTimes: Scenario = {
  workloads: ['cold-x10'],
  systems: ['efc'],
  trials: 'once',
  run: (trial) => readCold(trial, 'cold-x10', largeFile(trial, 10)),
};

export const coldOverHttps: Scenario = {
  workloads: ['https'],
  systems: ['efc'],
  run: async (trial): Promise<void> => {
    const tls = await makeCertificate(trial.scratch.dir);
    const bucket = await startLocalBucket({ ...LIKE_A_REAL_BUCKET, tls });
    trial.scratch.defer(bucket.close);
    await readCold({ ...trial, bucket }, 'https', largeFile(trial), { NODE_EXTRA_CA_CERTS: tls.caFile });
  },
};

export function mappedModel(
  workload: Workload,
  systems: System[] = ['efc', 'efc-whole', 's3fs', 'rclone', 'local'],
): Scenario {
  return {
    workloads: [workload],
    systems,
    run: (trial) => readCold(trial, workload, modelFile(trial.scaled(512 * MiB), 2)),
  };
}

export function jumpingReader(workload: Workload): Scenario {
  return {
    workloads: [workload],
    systems: ['efc', 's3fs', 'rclone', 'local'],
    run: (trial) => readCold(trial, workload, largeFile(trial)),
  };
}

export const shuffledRecords: Scenario = {
  workloads: ['records'],
  systems: ['efc', 'efc-whole', 's3fs', 'rclone', 'local'],
  run: (trial) => readCold(trial, 'records', { size: trial.scaled(256 * MiB), seed: 3 }),
};

const FILE_SYSTEMS: System[] = ['local', 'efc', 'efc-nopass', 's3fs', 'rclone'];
const CACHED_READERS: {
  workload: Workload;
  systems: System[];
  turns: number;
  reader(path: string): Promise<Reading>;
}[] = [
  {
    workload: 'cached',
    systems: FILE_SYSTEMS,
    turns: SHORT_TURNS,
    reader: (path) => read('dd', path, TIME_LIMIT_SECONDS),
  },
  { workload: 'random', systems: FILE_SYSTEMS, turns: 1, reader: readAtRandom },
  {
    workload: 'direct',
    systems: ['efc-nopass', 'fuse-native'],
    turns: SHORT_TURNS,
    reader: (path) => read('dd', path, TIME_LIMIT_SECONDS, 'iflag=direct'),
  },
];

export const cached: Scenario = {
  workloads: ['cached', 'direct', 'random'],
  systems: [...FILE_SYSTEMS, 'fuse-native'],
  trials: 'together',
  run: async (trial): Promise<void> => {
    const wanted = CACHED_READERS.filter(({ workload }) => trial.wants(workload));
    if (!wanted.some(({ systems }) => systems.includes(trial.system))) return;
    const content = largeFile(trial);
    const baseline = [`${import.meta.dirname}/../fuse-native/main.ts`, 'cold', content.size, content.seed].map(String);
    const { dir, pids } = await (trial.system === 'fuse-native'
      ? mountProgram(trial, process.execPath, baseline)
      : mountSystem(trial, { files: { cold: content } }));
    const path = `${dir}/cold`;
    await read('dd', path, NO_TIME_LIMIT);
    for (const { workload, systems, turns, reader } of wanted) {
      for (let turn = 0; turn < turns * trial.runs; turn++) {
        await trial.nextTurn();
        if (!systems.includes(trial.system)) continue;
        if (trial.system !== 'local') await dropPages(path);
        await measure(trial, workload, pids, () => reader(path));
      }
    }
    await trial.nextTurn();
    await verify(path, content);
  },
};
