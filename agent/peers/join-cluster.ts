import { hostname } from 'node:os';
import type { Logger } from 'pino';
import { findSelf } from '../../rootlist/find-self.ts';
import { formatAddress, type Member } from '../../rootlist/member.ts';
import { parseRootlist } from '../../rootlist/parse.ts';
import { RootlistWatcher, watchRootlist } from '../../rootlist/watch.ts';
import { EfcError, messageOf } from '../errors.ts';
import type { Options } from '../options/table.ts';
import type { Origin } from '../origin/origin.ts';
import type { RangeServer } from '../read/types.ts';
import type { WorkerPool } from '../workers/pool.ts';
import { keyProver, readPeerKey } from './admission/peer-key.ts';
import type { Cluster } from './cluster.ts';
import { type LastPlace, loadLastPlace, saveLastPlace } from './last-place.ts';
import { formatRootlist } from './list-text.ts';
import { loneCluster } from './lone-cluster.ts';
import { PeerCluster } from './peer-cluster.ts';

export interface JoinParts {
  readonly options: Options;
  readonly origin: Origin;
  readonly workers: WorkerPool;
  readonly server: RangeServer;
  readonly stateDir: string;
  /** Mounts are waiting, so nothing may fail. */
  readonly recovering: boolean;
  readonly log: Logger;
}

/** Starts this node's part in the cluster of its rootlist. It dials nobody until a read or a call needs to. */
export async function joinCluster(parts: JoinParts): Promise<Cluster> {
  try {
    return await join(parts);
  } catch (error) {
    if (!parts.recovering) throw error;
    parts.log.error(`${messageOf(error)} This node reads without its peers until \`efc-cli restart\`.`);
    return loneCluster();
  }
}

async function locate(members: readonly Member[], port: number): Promise<LastPlace['self']> {
  const { member, ip } = await findSelf(members, port);
  return { address: member.address, ip };
}

async function join({ options, origin, workers, server, stateDir, recovering, log }: JoinParts): Promise<Cluster> {
  const { g_tier_DadiAddr: path, g_tier_DadiP2PPort: port, g_tier_DadiRootClientType: role } = options;
  if (path === undefined) throw new EfcError('BAD_INPUT', 'A cluster needs a rootlist. Set g_tier_DadiAddr.');
  const key = options.peer_key_file === undefined ? undefined : await readPeerKey(options.peer_key_file, log);
  const saved = recovering ? await loadLastPlace(stateDir) : undefined;
  const last = saved?.path === path && saved.port === port ? saved : undefined;
  const rootlist = last
    ? new RootlistWatcher(path, { text: last.rootlist, members: parseRootlist(last.rootlist) }, log)
    : await watchRootlist(path, log);
  let cluster: PeerCluster | undefined;
  try {
    const self = role === 2 ? undefined : (last?.self ?? (await locate(rootlist.members, port)));
    cluster = new PeerCluster({
      self: self?.address ?? formatAddress(hostname().replace(/[^\w.-]/g, '-'), 0),
      role,
      clear: !options.peer_encryption,
      bucketId: origin.id,
      admission: key ? 'key' : origin.status().credentials === 'anonymous' ? 'open' : 'bucket',
      prover: key ? keyProver(key) : origin,
      rootlist,
      workers,
      server,
      log,
    });
    // A peer that connects while libp2p still loads could take this node for frozen.
    if (!recovering) await cluster.node;
    if (self) await cluster.port.listen(self.ip, port, recovering);
    const save = (): Promise<void> =>
      saveLastPlace(stateDir, { path, port, self, rootlist: formatRootlist(rootlist.members) }).catch((error) =>
        log.warn(`Cannot record this node's place in the cluster: ${messageOf(error)}`),
      );
    rootlist.onChange(save);
    await save();
    return cluster;
  } catch (error) {
    rootlist.close();
    await cluster?.close();
    throw error;
  }
}
