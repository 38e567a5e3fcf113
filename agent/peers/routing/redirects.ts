import { LRUCache } from 'lru-cache';
import type { ObjectVersion } from '../../object-version.ts';
import { MiB, STRIPE_SIZE, stripeAt } from '../../units.ts';
import { type Ask, stripeName } from './ask.ts';

/** A redirect costs a round trip and may miss, so it must save the queueing of a whole request, and at least this. */
const WORTHWHILE_BYTES = MiB;
/**
 * Up to this many askers of a stripe form chains, in which each sends on just what it takes in, so no link is the
 * limit. Otherwise the quickest nodes, which ask first for every stripe, send twice as much while the last send nothing.
 */
const MAX_CHAINED = 16;
/** Past that, depth costs more than balance. Two askers a holder keep the tree shallow. */
const FAN_OUT = 2;
/** Each level passes a range on a block at a time, which delays it by about this share of its length. */
const LEVEL_COST = 0.25;
/** A stripe's parts are the bits of a 32-bit mask. */
const PART_SIZE = STRIPE_SIZE / 32;
/** Only stripes that are being asked for right now matter. */
const MAX_TREES = 256;
/** After this long the holders may have evicted the stripe, and no fetch of it is still waiting. */
const TREE_IDLE_MS = 20_000;
/** A member that has asked for nothing this long has probably sent what it owed. */
const LOAD_FRESH_MS = 5000;

export interface RangeAsked extends Pick<Ask, 'missed' | 'direct'> {
  readonly asker: string;
  /** The asker's zone. */
  readonly zone: string | undefined;
  /** Whether others can be sent to the asker: it is a member, and serves. */
  readonly serves: boolean;
  /** Bytes that the asker itself owes to peers. */
  readonly backlog: number;
  readonly version: ObjectVersion;
  readonly offset: number;
  readonly length: number;
}

interface Load {
  backlog: number;
  at: number;
}

interface Holder {
  readonly address: string;
  readonly zone: string | undefined;
  readonly load: Load;
  parts: number;
  /** Bytes of the stripe that it asked for, and that askers were sent to it for. */
  taken: number;
  given: number;
  depth: number;
}

/** Holders are in the order in which they first asked. */
interface Tree {
  readonly holders: Map<string, Holder>;
  askedAt: number;
}

function partsBetween(first: number, end: number): number {
  return end > first ? (2 ** end - 2 ** first) | 0 : 0;
}

/**
 * Decides, on a stripe's source, whether to serve an asker or point it to a member that asked before. An asker is only
 * ever sent to an earlier one, so the askers of a stripe form a tree. It has no sockets or timers.
 */
export class Redirects {
  readonly #now: () => number;
  readonly #trees = new LRUCache<string, Tree>({ max: MAX_TREES });
  readonly #loads = new Map<string, Load>();

  constructor(now: () => number) {
    this.#now = now;
  }

  /** The holder to ask instead, if any. `backlog` is what this node owes to peers, and `zone` its own. */
  decide(asked: RangeAsked, backlog: number, zone: string | undefined): string | undefined {
    const { version, offset, length } = asked;
    const holders = this.#holders(stripeName(version, stripeAt(offset)));
    const missed = asked.missed === undefined ? undefined : holders.get(asked.missed);
    if (missed) missed.parts = 0;

    const start = (offset % STRIPE_SIZE) / PART_SIZE;
    const end = start + length / PART_SIZE;
    const wanted = partsBetween(Math.floor(start), Math.ceil(end));
    // Sending a neighbour to another zone would bring the stripe back across.
    const within = asked.zone === zone ? zone : undefined;
    const worstCost = backlog - Math.max(length, WORTHWHILE_BYTES);
    const parent = asked.direct ? undefined : this.#best(holders, asked, wanted, within, worstCost);
    if (parent) {
      parent.given += length;
      parent.load.backlog += length;
    }
    if (asked.serves) {
      const holder = this.#enter(holders, asked);
      holder.parts |= partsBetween(
        Math.ceil(start),
        offset + length === version.size ? Math.ceil(end) : Math.floor(end),
      );
      holder.depth = (parent?.depth ?? 0) + 1;
      if (!missed) holder.taken += length;
    }
    return parent?.address;
  }

  #best(
    holders: Tree['holders'],
    { asker, length }: RangeAsked,
    wanted: number,
    zone: string | undefined,
    worstCost: number,
  ): Holder | undefined {
    if (worstCost <= 0) return undefined;
    const freshSince = this.#now() - LOAD_FRESH_MS;
    const isCrowded = holders.size > MAX_CHAINED;
    const fanOut = isCrowded ? FAN_OUT : 1;
    // In a crowd, a short range queues behind whole stripes at each level, and its reader needs it soonest.
    const levelCost = (isCrowded ? STRIPE_SIZE : length) * LEVEL_COST;
    let best: Holder | undefined;
    let bestCost = worstCost;
    for (const holder of holders.values()) {
      if (holder.address === asker) break;
      if (holder.given + length > fanOut * holder.taken) continue;
      if ((holder.parts & wanted) !== wanted || (zone && holder.zone !== zone)) continue;
      if (holder.load.at < freshSince) Object.assign(holder.load, { backlog: 0, at: this.#now() });
      const cost = holder.load.backlog + holder.depth * levelCost;
      if (cost >= bestCost) continue;
      best = holder;
      bestCost = cost;
    }
    return best;
  }

  #holders(stripe: string): Tree['holders'] {
    const now = this.#now();
    let tree = this.#trees.get(stripe);
    if (!tree || now - tree.askedAt > TREE_IDLE_MS) {
      tree = { holders: new Map(), askedAt: now };
      this.#trees.set(stripe, tree);
    }
    tree.askedAt = now;
    return tree.holders;
  }

  #enter(holders: Tree['holders'], { asker, zone, backlog }: RangeAsked): Holder {
    const load = Object.assign(this.#loads.get(asker) ?? {}, { backlog, at: this.#now() });
    this.#loads.set(asker, load);
    const holder = holders.get(asker) ?? { address: asker, zone, load, parts: 0, taken: 0, given: 0, depth: 0 };
    holders.set(asker, holder);
    return holder;
  }
}
