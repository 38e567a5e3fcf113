import { stat } from 'node:fs/promises';
import { raiseReadAhead } from '../../agent/supervisor/kernel-mount.ts';
import { mountAt } from '../../agent/supervisor/mount-table.ts';
import { dropPages } from '../../demo/files.ts';
import { mountCluster } from '../../demo/local-cluster.ts';
import { NO_TIME_LIMIT, read, verify } from '../readers.ts';
import { startSender, startStream } from '../references.ts';
import { efcOptions, mountProgram, publish } from '../systems.ts';
import { measure, type Scenario, SHORT_TURNS, type Trial } from '../trial.ts';
import { warmMemory } from '../warm-memory.ts';
import type { Reading } from '../workloads.ts';
import { largeFile } from './large-file.ts';

type PeerWorkload = 'peer' | 'peer-tls';

/** One untimed pass is the primer, for the plain streams too. */
async function sample(
  trial: Trial,
  workload: PeerWorkload,
  pids: number[],
  pass: () => Promise<Reading>,
): Promise<void> {
  await pass();
  for (let turn = 0; turn < SHORT_TURNS * trial.runs; turn++) {
    await trial.nextTurn();
    await measure(trial, workload, pids, pass);
    if ((await trial.bucket.counts()).bytes > 0) throw new Error('the second node read from the bucket, not its peer');
  }
  await trial.nextTurn();
}

async function readAfresh(trial: Trial, path: string, size: number): Promise<Reading> {
  // Only the kernel's pages are filled, which is half of what a cold read takes. The plain streams keep nothing.
  const releaseMemory = await warmMemory(trial, size / 2);
  await dropPages(path);
  releaseMemory();
  const reading = await read('dd', path, NO_TIME_LIMIT, ...(trial.system === 'efc-direct' ? ['iflag=direct'] : []));
  if (reading.bytes !== size) throw new Error(`only ${reading.bytes} bytes of ${path} were read`);
  return reading;
}

async function sampleRelay(trial: Trial, workload: PeerWorkload): Promise<void> {
  const { size } = largeFile(trial);
  const port = await startSender(trial, { size, certificate: undefined });
  const { dir } = await mountProgram(trial, 'python3', [`${import.meta.dirname}/../relay.py`, `${port}`, `${size}`]);
  // Waits for the relay's answer to INIT.
  await stat(dir);
  await raiseReadAhead(mountAt(dir)?.device ?? '');
  await sample(trial, workload, [], () => readAfresh(trial, `${dir}/stream`, size));
}

async function sampleCluster(trial: Trial, workload: PeerWorkload): Promise<void> {
  const content = largeFile(trial);
  const data = { files: { shared: content } };
  await publish(trial, data);
  const options = { ...efcOptions(trial, data), peer_encryption: workload === 'peer' ? 'no' : 'yes' };
  const cluster = await mountCluster(trial.scratch, trial.bucket, 1, options);
  // A second member would own half of the file. This one only uses the cluster, so every byte crosses the wire.
  const noTiers = { g_tier_DadiMemCacheCapacityMB: undefined, g_tier_DadiDiskCacheCapacityMB: undefined };
  const path = (await cluster.add({ ...noTiers, g_tier_DadiRootClientType: 2 })).path('shared');
  await read('dd', cluster.nodes[0]?.path('shared') ?? '', NO_TIME_LIMIT);
  const pids = cluster.nodes.flatMap((node) => node.pids());
  await sample(trial, workload, pids, () => readAfresh(trial, path, content.size));
  await verify(path, content);
}

export function fromPeer(workload: PeerWorkload): Scenario {
  return {
    workloads: [workload],
    systems: workload === 'peer' ? ['efc', 'efc-direct', 'tcp', 'relay'] : ['efc', 'tls'],
    trials: 'together',
    run: async (trial): Promise<void> => {
      if (trial.system.startsWith('efc')) return sampleCluster(trial, workload);
      if (trial.system === 'relay') return sampleRelay(trial, workload);
      return sample(trial, workload, [], await startStream(trial, largeFile(trial).size));
    },
  };
}
