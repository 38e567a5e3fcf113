import { rename, writeFile } from 'node:fs/promises';
import { type LocalBucket, startLocalBucket } from '../../demo/bucket/local-bucket.ts';
import { eventually } from '../../demo/eventually.ts';
import { type MountOptions, planMount } from '../../demo/local-mount.ts';
import type { Scratch } from '../../demo/scratch.ts';
import type { WarmupReply } from '../../management-api/replies.ts';
import { enterNetwork, HUB_IP } from './network.ts';
import { addressOf, Node } from './node.ts';

const ONLY_USES = 2;

export interface NetworkCluster {
  readonly bucket: LocalBucket;
  readonly nodes: readonly Node[];
  /** Replaces the rootlist that all nodes share. */
  list(addresses: readonly string[]): Promise<void>;
  /** Puts each stripe of an object on its owner. */
  warm(key: string): Promise<void>;
}

/** Starts a bucket and one node for each set of options, each in a network namespace of its own. */
export async function startNetworkCluster(scratch: Scratch, options: readonly MountOptions[]): Promise<NetworkCluster> {
  const hosts = await enterNetwork(scratch, options.length);
  const bucket = await startLocalBucket({ host: HUB_IP });
  scratch.defer(bucket.close);
  const rootlist = `${scratch.makeDir('cluster')}/rootlist`;
  const list = async (addresses: readonly string[]): Promise<void> => {
    await writeFile(`${rootlist}.new`, addresses.map((address, index) => `${index + 1}:${address}\n`).join(''));
    await rename(`${rootlist}.new`, rootlist);
  };
  await list(hosts.filter((_, index) => options[index]?.g_tier_DadiRootClientType !== ONLY_USES).map(addressOf));
  const nodes: Node[] = [];
  for (const [index, host] of hosts.entries()) {
    const own = { g_tier_DadiAddr: rootlist, server_addr: host.serviceIp, trybind: 'no', ...options[index] };
    nodes.push(new Node(scratch, host, await planMount(scratch, bucket, own)));
  }
  const mounting = nodes.map((node) => node.mount());
  // A failure must not start the clean-up while other nodes are still mounting.
  await Promise.allSettled(mounting);
  await Promise.all(mounting);

  const warm = async (key: string): Promise<void> => {
    const node = nodes[0] as Node;
    await node.get(`/v1/warmup/load?target_path=${key}`);
    const task = await eventually(async () => {
      const latest = (await node.get<WarmupReply>(`/v1/warmup/stat?target_path=${key}`)).Results[0]?.TaskInfos?.[0];
      return latest?.Status === 'running' ? undefined : latest;
    });
    if (task.Status !== 'completed') throw new Error(`The warm-up of ${key} failed: ${task.ErrorMessage}`);
  };
  return { bucket, nodes, list, warm };
}
