import { EfcError } from '../errors.ts';
import type { Cluster, ClusterStatus } from './cluster.ts';
import { type Handler, LocalHandlers } from './local-handlers.ts';

const SELF = 'local';

/** A cluster of one: it owns every stripe, and listens on nothing. */
export function loneCluster(): Cluster {
  const handlers = new LocalHandlers();
  const members = [SELF];
  let prefixes: readonly string[] = [];
  return {
    self: SELF,
    keeps: (): boolean => true,
    fill: async (): Promise<'owner'> => 'owner',
    members: (): readonly string[] => members,
    rank: (): readonly string[] => members,
    isUsable: (address: string): boolean => address === SELF,
    async call(address: string, method: string, payload: unknown, signal: AbortSignal): Promise<unknown> {
      if (address !== SELF) throw new EfcError('UNAVAILABLE', `${address} is not a member: this node is alone.`);
      return handlers.run(method, payload, { address, prefixes }, signal);
    },
    handle: (method: string, handler: Handler): void => handlers.add(method, handler),
    setPrefixes(mounted: readonly string[]): void {
      prefixes = mounted;
    },
    status: (): ClusterStatus => ({
      peers: [],
      rootlistProblem: undefined,
      admission: 'none',
      bytesReceived: 0,
      bytesSent: 0,
    }),
    close: async (): Promise<void> => {},
  };
}
