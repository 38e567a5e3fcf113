import { Membership } from '../../../agent/peers/routing/membership.ts';
import { warmWindow } from '../../../agent/read/stream.ts';
import { STRIPE_SIZE } from '../../../agent/units.ts';
import type { Member } from '../../../rootlist/member.ts';
import { parseRootlist } from '../../../rootlist/parse.ts';
import { Placement } from '../../../rootlist/placement.ts';
import { seededRandom } from '../../../test/netns/random.ts';
import { Clock } from './clock.ts';
import type { Model } from './model.ts';
import { SimulatedNode, type World } from './node.ts';

export interface Scenario {
  readonly nodes: number;
  /** A whole number of stripes. */
  readonly size: number;
  /** Whether the owners hold the object at the start. */
  readonly warm: boolean;
  readonly model: Model;
  /** Names the object, and so picks its owners, and sets the readers' start times. */
  readonly seed: number;
}

export interface Load {
  /** Until the last node has the last byte. */
  readonly seconds: number;
  /** With the warm-up, if any. */
  readonly bucketBytes: number;
  /** By the busiest node. */
  readonly mostSent: number;
}

function makeMembers(count: number): Member[] {
  return parseRootlist(Array.from({ length: count }, (_, n) => `${n}:10.0.${n >> 8}.${n & 255}:17980`).join('\n'));
}

/** Simulates every node reading one object at once. */
export async function simulateLoad({ nodes: count, size, warm, model: given, seed }: Scenario): Promise<Load> {
  const model = warm ? { ...given, readAhead: Math.min(given.readAhead, warmWindow(count)) } : given;
  const clock = new Clock();
  const membership = new Membership(makeMembers(count));
  const version = { key: `model-${seed}`, etag: 'etag', size };
  const world: World = { model, clock, membership, version, nodes: new Map(), bucketBytes: 0 };
  for (const { address } of membership.placement.members) world.nodes.set(address, new SimulatedNode(address, world));
  for (let stripe = 0; warm && stripe < size / STRIPE_SIZE; stripe++) {
    const owner = world.nodes.get(membership.placement.owner(version.key, stripe)?.address ?? '');
    owner?.fetch(stripe * STRIPE_SIZE, (stripe + 1) * STRIPE_SIZE, 'owner');
  }
  await clock.run();

  const nodes = [...world.nodes.values()];
  const random = seededRandom(seed);
  const begun = clock.now;
  let finished = 0;
  for (const node of nodes) {
    clock
      .sleep(random() * model.startSpreadMs)
      .then(() => node.read())
      .then(() => finished++);
  }
  await clock.run();
  if (finished < count) throw new Error(`${count - finished} of ${count} nodes wait for each other for ever.`);
  const mostSent = Math.max(...nodes.map(({ link }) => link.bytesSent));
  return { seconds: (clock.now - begun) / 1000, bucketBytes: world.bucketBytes, mostSent };
}

export interface Evenness {
  /** The smallest and the largest share, over the mean. */
  readonly least: number;
  readonly most: number;
  /** The variance of the shares over that of fair dice, which is 1 give or take `sqrt(2 / (nodes - 1))`. */
  readonly dispersion: number;
}

export function measureOwnership(count: number, stripes: number): Evenness {
  const placement = new Placement(makeMembers(count));
  const owned = new Map<Member | undefined, number>(placement.members.map((member) => [member, 0]));
  for (let stripe = 0; stripe < stripes; stripe++) {
    const owner = placement.owner('model', stripe);
    owned.set(owner, (owned.get(owner) ?? 0) + 1);
  }
  const mean = stripes / count;
  const shares = [...owned.values()];
  const dispersion = shares.reduce((sum, share) => sum + (share - mean) ** 2 / mean, 0) / (count - 1);
  return { least: Math.min(...shares) / mean, most: Math.max(...shares) / mean, dispersion };
}
