import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { MountConfig, ServedMount } from '../agent.ts';
import { ConnectionState } from '../fuse/connection-state.ts';
import { Passthrough } from '../fuse/passthrough.ts';
import { Session } from '../fuse/session.ts';
import type { ObjectInfo, Origin } from '../origin/origin.ts';
import type { ReadStats } from '../read/stats.ts';
import type { FileReader } from '../read/types.ts';
import { Backings } from './backings.ts';
import { cachePolicy } from './cache-policy.ts';
import { Catalog } from './catalog.ts';
import { Directories } from './directories.ts';
import { fileSystem } from './file-system.ts';
import { Files } from './files.ts';
import { KernelView } from './kernel-view.ts';
import { NodeTable } from './node-table.ts';
import { NodeTrimmer } from './node-trimmer.ts';
import { OrderedPrefetch } from './ordered-prefetch.ts';
import { Probe } from './probe.ts';
import { RepeatedOpens } from './repeated-opens.ts';
import { SiblingPrefetch } from './sibling-prefetch.ts';

export interface MountStatus {
  /** Whether fully cached files are handed to the kernel. */
  readonly passthrough: boolean;
  /** Why they are not, with the cure, unless the option turned it off. */
  readonly passthroughProblem: string | undefined;
  readonly inodes: number;
}

export interface Mount extends ServedMount {
  readonly config: MountConfig;
  /** Resolves once the kernel's copy is gone too, within about half a second. */
  clearListings(): Promise<void>;
  /** Likewise. Listings go with it, since they hold metadata. */
  clearMetadata(): Promise<void>;
  /** Fills the metadata cache, if it is on and the key is under the prefix. */
  remember(info: ObjectInfo): void;
  /** Later opens of keys that start with `keyPrefix` use none of the pages that the kernel has now. */
  dropPages(keyPrefix: string): Promise<void>;
  /** Stops taking requests. The mount stays, and the next process answers what is left. */
  stop(): Promise<void>;
  status(): MountStatus;
  waitingRequests(): object[];
}

export interface MountServices {
  readonly origin: Origin;
  readonly reader: FileReader;
  readonly stats: ReadStats;
  readonly log: Logger;
}

/** Serves a new connection, or takes one over. `fuseFd` stays the caller's, to close after `ended` or `stop`. */
export async function serveMount(config: MountConfig, fuseFd: number, services: MountServices): Promise<Mount> {
  const { options, prefix, stateDir } = config;
  const { origin, reader, stats, log } = services;
  const stopping = new AbortController();
  const { signal } = stopping;
  setMaxListeners(0, signal);

  const state = new ConnectionState(stateDir);
  const nodes = new NodeTable(stateDir, prefix);
  const bucket = { origin, signal, log };
  const catalog = new Catalog(cachePolicy(options), bucket, new Probe(bucket));
  const view = new KernelView(nodes, new NodeTrimmer(fuseFd, state, nodes, log), catalog.metadata, options);
  const backings = new Backings(new Passthrough(fuseFd, state), nodes, reader, options, log);
  const siblings = new SiblingPrefetch(catalog, reader, signal);
  const ordered = catalog.policy.trustsMetadata ? new OrderedPrefetch(catalog.listings, reader) : undefined;
  const repeats = new RepeatedOpens();
  const files = new Files({ nodes, catalog, backings, repeats, siblings, ordered, reader, stats });
  const directories = new Directories(nodes, catalog, view);
  const operations = fileSystem({ nodes, catalog, view, backings, repeats, files, directories, origin, stats, log });
  const session = new Session(fuseFd, state, operations, log);

  async function stop(): Promise<void> {
    if (signal.aborted) return;
    session.stop();
    stopping.abort();
    nodes.close();
    state.close();
  }

  return {
    config,
    ended: session.ended.then(stop),
    stop,
    clearListings(): Promise<void> {
      catalog.clearListings();
      return view.outwait();
    },
    clearMetadata(): Promise<void> {
      catalog.clearMetadata();
      return view.outwait();
    },
    remember: (info) => catalog.remember(info, prefix),
    async dropPages(keyPrefix): Promise<void> {
      if (signal.aborted) return;
      for (const node of nodes.all()) if (!node.isDirectory && node.key.startsWith(keyPrefix)) nodes.retire(node);
    },
    status: () => ({
      passthrough: !signal.aborted && backings.isAvailable,
      passthroughProblem: signal.aborted ? undefined : backings.problem,
      inodes: nodes.size,
    }),
    waitingRequests: () => session.waitingRequests(),
  };
}
