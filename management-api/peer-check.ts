import * as v from 'valibot';
import { messageOf } from '../agent/errors.ts';
import type { Cluster } from '../agent/peers/cluster.ts';
import { mapInParallel } from '../agent/warmup/pace.ts';
import { sum } from '../agent/warmup/stripes.ts';
import type { ManagedAgent } from './context.ts';
import type { PeersCheckReply } from './replies.ts';

const METHOD = 'management.1.usage';
/** An open status page must not keep a connection to every node of a large cluster. */
const MAX_NODES = 32;
const TIMEOUT_MS = 4000;

const Usage = v.object({ capacity_bytes: v.number(), used_bytes: v.number() });

export function answerPeerChecks({ cluster, tiers }: ManagedAgent): void {
  cluster.handle(METHOD, async () => ({
    capacity_bytes: sum(tiers().map((tier) => tier.capacityBytes)),
    used_bytes: sum(tiers().map((tier) => tier.usedBytes)),
  }));
}

export async function checkPeers(cluster: Cluster): Promise<PeersCheckReply> {
  const members = cluster.members();
  const nodes = await mapInParallel(members.slice(0, MAX_NODES), MAX_NODES, async (address) => {
    try {
      const usage = v.parse(Usage, await cluster.call(address, METHOD, null, AbortSignal.timeout(TIMEOUT_MS)));
      return { address, ...usage, problem: undefined };
    } catch (error) {
      return { address, capacity_bytes: 0, used_bytes: 0, problem: messageOf(error) };
    }
  });
  return { members: members.length, nodes };
}
