import { setMaxListeners } from 'node:events';
import { EfcError } from '../errors.ts';
import type { ObjectInfo } from '../origin/origin.ts';
import { covers } from '../peers/admission/scope.ts';
import { NEXT_RANKED } from '../peers/routing/membership.ts';
import type { Reply } from './calls.ts';
import { quote } from './failure.ts';
import { pace } from './pace.ts';
import type { Profile, Profiles } from './profiles.ts';
import { inBatches, type Stripe, stripesOf } from './stripes.ts';

/** How far the listing runs ahead: a few MiB, and still 16 stripes for each of 1,000 nodes. */
const MAX_PENDING_STRIPES = 16_384;

/** What to ask of each stripe's holder. */
export interface Errand<Name extends 'held' | 'warm'> {
  readonly method: Name;
  readonly callsPerNode: number;
  /** How much of one call a stripe takes up, from 0 to 1. */
  weigh(stripe: Stripe): number;
  /** May throw, which ends the dispatch. */
  onReply(reply: Reply<Name>, stripes: readonly Stripe[], node: { address: string; profile: Profile }): void;
}

interface Lane {
  readonly address: string;
  readonly profile: Profile;
  readonly queue: Stripe[];
  calls: number;
}

/** Takes each stripe to the best-ranked node that can hold it. A lost node's share moves to the next in rank. */
export class Dispatch<Name extends 'held' | 'warm'> {
  readonly #profiles: Profiles;
  readonly #errand: Errand<Name>;
  readonly #lanes = new Map<string, Lane>();
  readonly #ended = new AbortController();
  readonly #signal: AbortSignal;
  #pending = 0;
  #wake: (() => void) | undefined;

  constructor(profiles: Profiles, errand: Errand<Name>, signal: AbortSignal) {
    this.#profiles = profiles;
    this.#errand = errand;
    this.#signal = AbortSignal.any([signal, this.#ended.signal]);
    setMaxListeners(0, this.#signal);
    this.#signal.addEventListener('abort', () => this.#wake?.());
  }

  async run(pages: (signal: AbortSignal) => AsyncIterable<ObjectInfo[]>): Promise<void> {
    try {
      for await (const files of pages(this.#signal)) {
        for (const stripes of inBatches(stripesOf(files))) {
          await this.#until(MAX_PENDING_STRIPES);
          this.#pending += stripes.length;
          await this.#place(stripes);
        }
      }
      await this.#until(0);
    } catch (error) {
      this.#signal.throwIfAborted();
      throw error;
    } finally {
      this.#ended.abort();
    }
  }

  async #until(pending: number): Promise<void> {
    while (this.#pending > pending && !this.#signal.aborted) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    this.#signal.throwIfAborted();
  }

  async #place(stripes: readonly Stripe[]): Promise<void> {
    // Started together, so that nodes are dialled side by side.
    const placing: Promise<void>[] = [];
    for (const stripe of stripes) {
      placing.push(this.#enqueue(stripe).catch((error) => this.#ended.abort(error)));
      await pace();
    }
    await Promise.all(placing);
    for (const lane of this.#lanes.values()) this.#pump(lane);
  }

  async #enqueue(stripe: Stripe): Promise<void> {
    const { key } = stripe.file;
    let ownerStoresNothing = false;
    for (const [place, address] of this.#profiles.cluster.rank(key, stripe.index).entries()) {
      // Readers ask that owner, and it looks no further than this before it goes to the bucket.
      if (ownerStoresNothing && place > NEXT_RANKED) break;
      const profile = await this.#profiles.of(address);
      if (!profile || !covers(profile.prefixes, key)) continue;
      ownerStoresNothing ||= profile.capacity === 0;
      if (profile.capacity === 0) continue;
      const lane = this.#lanes.get(address) ?? { address, profile, queue: [], calls: 0 };
      this.#lanes.set(address, lane);
      lane.queue.push(stripe);
      return;
    }
    throw new EfcError(
      'NO_ROOM',
      `No node that readers would ask for ${quote(key)} has a cache tier that works and can be reached. ` +
        "Run 'efc-cli doctor' on them. Each needs g_tier_DadiMemCacheCapacityMB or g_tier_DadiDiskCacheCapacityMB; " +
        'leave nodes that store nothing out of the rootlist.',
    );
  }

  #pump(lane: Lane): void {
    while (lane.calls < this.#errand.callsPerNode && lane.queue.length > 0 && !this.#signal.aborted) {
      let weight = 0;
      const tooMany = lane.queue.findIndex((stripe) => {
        weight += this.#errand.weigh(stripe);
        return weight > 1;
      });
      const stripes = lane.queue.splice(0, tooMany < 0 ? lane.queue.length : Math.max(1, tooMany));
      this.#send(lane, stripes).catch((error) => this.#ended.abort(error));
    }
  }

  async #send(lane: Lane, stripes: Stripe[]): Promise<void> {
    lane.calls++;
    const wanted = stripes.map((stripe) => ({ ...stripe, isWanted: true }));
    const reply = await this.#profiles.ask(lane.address, this.#errand.method, wanted, this.#signal);
    lane.calls--;
    if (reply === undefined) return this.#place([...stripes, ...lane.queue.splice(0)]);
    this.#errand.onReply(reply, stripes, lane);
    this.#pending -= stripes.length;
    this.#wake?.();
    this.#pump(lane);
  }
}
