import { mountCluster } from '../../demo/local-cluster.ts';
import { NO_TIME_LIMIT, read, verify } from '../readers.ts';
import { startStream } from '../references.ts';
import { efcOptions, prime, publish } from '../systems.ts';
import { measure, type Scenario } from '../trial.ts';
import { largeFile } from './large-file.ts';

export function fromPeer(workload: 'peer' | 'peer-tls'): Scenario {
  return {
    workloads: [workload],
    systems: ['efc', workload === 'peer' ? 'tcp' : 'tls'],
    run: async (trial): Promise<void> => {
      const content = largeFile(trial);
      if (trial.system !== 'efc') {
        const receive = await startStream(trial, content.size);
        await receive();
        await measure(trial, workload, [], receive);
        return;
      }
      const data = { files: { shared: content } };
      await publish(trial, data);
      const options = { ...efcOptions(trial, data), peer_encryption: workload === 'peer' ? 'no' : 'yes' };
      const cluster = await mountCluster(trial.scratch, trial.bucket, 1, options);
      // A second member would own half of the file. This one only uses the cluster, so every byte crosses the wire.
      const noTiers = { g_tier_DadiMemCacheCapacityMB: undefined, g_tier_DadiDiskCacheCapacityMB: undefined };
      const user = await cluster.add({ ...noTiers, g_tier_DadiRootClientType: 2 });
      const path = user.path('shared');
      await read('dd', cluster.nodes[0]?.path('shared') ?? '', NO_TIME_LIMIT);
      await prime(user.dir);
      const pids = cluster.nodes.flatMap((node) => node.pids());
      await measure(trial, workload, pids, () => read('dd', path, NO_TIME_LIMIT));
      if ((await trial.bucket.counts()).bytes > 0)
        throw new Error('the second node read from the bucket, not its peer');
      await verify(path, content);
    },
  };
}
