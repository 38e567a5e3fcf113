import { setTimeout } from 'node:timers/promises';
import { EfcError, messageOf } from '../errors.ts';
import type { Cluster } from '../peers/cluster.ts';
import { ask, type Method, type Reply, type Request } from './calls.ts';

/** Long enough to dial and admit a node that is there. */
const REDIAL_MS = 1000;
/** When more than this many are down, the cluster's own probes must find them. */
const MAX_REDIALS = 32;

/** Dials members that are thought down. One that has just started must not be left out of its share. */
export async function redialAbsent(cluster: Cluster): Promise<void> {
  const absent = cluster.members().filter((address) => !cluster.isUsable(address));
  const dials = absent.slice(0, MAX_REDIALS).map((address) => ask(cluster, address, 'describe', null));
  await Promise.race([Promise.allSettled(dials), setTimeout(REDIAL_MS)]);
}

/** What a node has mounted and can store. */
export type Profile = Reply<'describe'>;

/** One view of the cluster. Each node is asked once what it is, and one that fails stays out. */
export class Profiles {
  readonly cluster: Cluster;
  /** Why each node that failed did. */
  readonly problems = new Map<string, string>();
  readonly #asked = new Map<string, Promise<Profile | undefined>>();

  constructor(cluster: Cluster) {
    this.cluster = cluster;
  }

  async of(address: string): Promise<Profile | undefined> {
    const profile = await (this.#asked.get(address) ?? this.#describe(address));
    return this.problems.has(address) ? undefined : profile;
  }

  /** `undefined` if the node fails. Only the signal makes this throw. */
  async ask<Name extends Method>(
    address: string,
    method: Name,
    request: Request<Name>,
    signal?: AbortSignal,
  ): Promise<Reply<Name> | undefined> {
    try {
      if (address !== this.cluster.self && !this.cluster.isUsable(address)) {
        throw new EfcError('UNAVAILABLE', `Node ${address} is down.`);
      }
      return await ask(this.cluster, address, method, request, signal);
    } catch (error) {
      signal?.throwIfAborted();
      if (!this.problems.has(address)) this.problems.set(address, messageOf(error));
      return undefined;
    }
  }

  #describe(address: string): Promise<Profile | undefined> {
    const asking = this.ask(address, 'describe', null);
    this.#asked.set(address, asking);
    return asking;
  }
}
