import { hostname } from 'node:os';
import type { Logger } from 'pino';
import { findSelf, type Self } from '../../rootlist/find-self.ts';
import { formatAddress } from '../../rootlist/member.ts';
import { watchRootlist } from '../../rootlist/watch.ts';
import { EfcError } from '../errors.ts';
import type { Options } from '../options/table.ts';
import type { Origin } from '../origin/origin.ts';
import type { RangeServer } from '../read/types.ts';
import type { WorkerPool } from '../workers/pool.ts';
import { keyProver, readPeerKey } from './admission/peer-key.ts';
import type { Cluster } from './cluster.ts';
import { PeerCluster } from './peer-cluster.ts';

export interface JoinParts {
  readonly options: Options;
  readonly origin: Origin;
  readonly workers: WorkerPool;
  readonly server: RangeServer;
  readonly stateDir: string;
  readonly recovering: boolean;
  readonly log: Logger;
}

/** Starts this node's part in the cluster of its rootlist. It dials nobody until a read or a call needs to. */
export async function joinCluster({ options, origin, workers, server, recovering, log }: JoinParts): Promise<Cluster> {
  const { g_tier_DadiAddr: path, g_tier_DadiP2PPort: port, g_tier_DadiRootClientType: role } = options;
  if (path === undefined) throw new EfcError('BAD_INPUT', 'A cluster needs a rootlist. Set g_tier_DadiAddr.');
  const key = options.peer_key_file === undefined ? undefined : await readPeerKey(options.peer_key_file, log);
  const rootlist = await watchRootlist(path, log);
  let self: Self | undefined;
  try {
    if (role !== 2) self = await findSelf(rootlist.members, port);
  } catch (error) {
    rootlist.close();
    throw error;
  }
  const cluster = new PeerCluster({
    self: self?.member.address ?? formatAddress(hostname().replace(/[^\w.-]/g, '-'), 0),
    role,
    clear: !options.peer_encryption,
    bucketId: origin.id,
    admission: key ? 'key' : origin.status().credentials === 'anonymous' ? 'open' : 'bucket',
    prover: key ? keyProver(key) : origin,
    ...{ rootlist, workers, server, log },
  });
  try {
    if (self) await cluster.port.listen(self.ip, port, recovering);
    if (!recovering) await cluster.node;
  } catch (error) {
    await cluster.close();
    throw error;
  }
  return cluster;
}
