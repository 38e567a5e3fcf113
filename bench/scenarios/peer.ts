import { dropPages } from '../../demo/files.ts';
import { mountCluster } from '../../demo/local-cluster.ts';
import { NO_TIME_LIMIT, read, verify } from '../readers.ts';
import { startStream } from '../references.ts';
import { efcOptions, publish } from '../systems.ts';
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
  await sample(trial, workload, pids, async () => {
    // Only the kernel's pages are filled, which is half of what a cold read takes. The plain streams keep nothing.
    const releaseMemory = await warmMemory(trial, content.size / 2);
    await dropPages(path);
    releaseMemory();
    return read('dd', path, NO_TIME_LIMIT);
  });
  await verify(path, content);
}

export function fromPeer(workload: PeerWorkload): Scenario {
  return {
    workloads: [workload],
    systems: ['efc', workload === 'peer' ? 'tcp' : 'tls'],
    trials: 'together',
    run: async (trial): Promise<void> =>
      trial.system === 'efc'
        ? sampleCluster(trial, workload)
        : sample(trial, workload, [], await startStream(trial, largeFile(trial).size)),
  };
}
