import type { ObjectInfo } from '../origin/origin.ts';
import { covers } from '../peers/admission/scope.ts';
import type { Cluster } from '../peers/cluster.ts';
import type { FileSet } from './file-set.ts';
import { mapInParallel } from './pace.ts';
import { contentsOf } from './paths.ts';
import { type Profile, Profiles } from './profiles.ts';
import { inBatches, lengthOf, type Stripe, stripesOf, sum } from './stripes.ts';

/** Any node may hold a copy, so all are asked, but not so many at once that readers lose their connections. */
const PARALLEL_NODES = 16;

export interface NodeBytes {
  readonly address: string;
  readonly zone: string | undefined;
  bytes: number;
  /** Why the node did not answer. `bytes` is then too low. */
  problem: string | undefined;
}

export interface Locality {
  objects: number;
  total_bytes: number;
  /** Distinct bytes: a stripe that two nodes hold counts once, here and in `zones`. */
  cached_bytes: number;
  readonly nodes: readonly NodeBytes[];
  /** By zone name. Nodes with no zone are in none. */
  readonly zones: Record<string, number>;
}

export interface Eviction {
  objects: number;
  evicted_bytes: number;
  readonly nodes: readonly NodeBytes[];
}

/** This node and every member, asked one batch at a time. */
class Everyone {
  readonly nodes: readonly NodeBytes[];
  readonly profiles: Profiles;

  constructor(cluster: Cluster) {
    const zones = new Map(cluster.status().peers.map(({ address, zone }) => [address, zone]));
    const addresses = new Set([...cluster.members(), cluster.self]);
    this.nodes = [...addresses].map((address) => ({ address, zone: zones.get(address), bytes: 0, problem: undefined }));
    this.profiles = new Profiles(cluster);
  }

  async each(visit: (node: NodeBytes, profile: Profile) => Promise<void>): Promise<void> {
    await mapInParallel(this.nodes, PARALLEL_NODES, async (node) => {
      const profile = await this.profiles.of(node.address);
      if (profile) await visit(node, profile);
      node.problem = this.profiles.problems.get(node.address);
    });
  }
}

export async function locate(cluster: Cluster, sets: readonly FileSet[], signal: AbortSignal): Promise<Locality> {
  const everyone = new Everyone(cluster);
  const { nodes, profiles } = everyone;
  const zones = Object.fromEntries(nodes.flatMap(({ zone }) => (zone === undefined ? [] : [[zone, 0]])));
  const locality: Locality = { objects: 0, total_bytes: 0, cached_bytes: 0, nodes, zones };

  async function count(stripes: readonly Stripe[]): Promise<void> {
    const inCluster = new Map<Stripe, number>();
    const inZones = new Map(Object.keys(zones).map((zone) => [zone, new Map<Stripe, number>()]));
    await everyone.each(async (node, { prefixes, capacity }) => {
      const asked = stripes.filter(({ file }) => capacity > 0 && covers(prefixes, file.key));
      const held = asked.length > 0 ? await profiles.ask(node.address, 'held', asked, signal) : [];
      const inZone = node.zone === undefined ? undefined : inZones.get(node.zone);
      for (const [index, stripe] of asked.entries()) {
        const bytes = Math.min(held?.[index] ?? 0, lengthOf(stripe));
        node.bytes += bytes;
        for (const most of [inCluster, inZone]) most?.set(stripe, Math.max(most.get(stripe) ?? 0, bytes));
      }
    });
    locality.cached_bytes += sum([...inCluster.values()]);
    for (const [zone, most] of inZones) zones[zone] = (zones[zone] ?? 0) + sum([...most.values()]);
  }

  for await (const files of pagesOf(sets, signal)) {
    locality.objects += files.length;
    locality.total_bytes += sum(files.map(({ size }) => size));
    for (const stripes of inBatches(stripesOf(files))) await count(stripes);
  }
  return locality;
}

export async function evict(cluster: Cluster, sets: readonly FileSet[], signal: AbortSignal): Promise<Eviction> {
  const everyone = new Everyone(cluster);
  const { nodes, profiles } = everyone;
  let objects = 0;
  for await (const files of pagesOf(sets, signal)) {
    objects += files.length;
    await everyone.each(async (node, { prefixes }) => {
      for (const batch of inBatches(files.filter(({ key }) => covers(prefixes, key)))) {
        node.bytes += (await profiles.ask(node.address, 'evict', batch, signal)) ?? 0;
      }
    });
  }
  await everyone.each(async ({ address }, { prefixes }) => {
    for (const { path, isDir } of sets) {
      const whole = isDir ? contentsOf(path) : path;
      // A node that has mounted only a part of the directory is told of that part.
      const parts = covers(prefixes, whole) ? [whole] : prefixes.filter((part) => isDir && part.startsWith(whole));
      for (const part of parts) await profiles.ask(address, 'dropPages', part, signal);
    }
  });
  return { objects, evicted_bytes: sum(nodes.map(({ bytes }) => bytes)), nodes };
}

async function* pagesOf(sets: readonly FileSet[], signal: AbortSignal): AsyncGenerator<ObjectInfo[], void> {
  for (const set of sets) yield* set.pages(signal);
}
