import type { ObjectVersion } from '../../../agent/object-version.ts';
import type { Purpose } from '../../../agent/peers/cluster.ts';
import { type Answer, type Ask, stripeName } from '../../../agent/peers/routing/ask.ts';
import type { Membership } from '../../../agent/peers/routing/membership.ts';
import { Redirects } from '../../../agent/peers/routing/redirects.ts';
import { type Routable, Router } from '../../../agent/peers/routing/router.ts';
import { WaitGuard } from '../../../agent/peers/routing/wait-guard.ts';
import { stripeAt } from '../../../agent/units.ts';
import type { Clock } from './clock.ts';
import { BLOCK_SIZE, type Delivery, Link } from './link.ts';
import { type Model, nextRequestEnd } from './model.ts';

/** What the nodes of one run share. */
export interface World {
  readonly model: Model;
  readonly clock: Clock;
  readonly membership: Membership;
  readonly version: ObjectVersion;
  readonly nodes: Map<string, SimulatedNode>;
  bucketBytes: number;
}

interface Fetch extends Delivery, Routable {
  received: number;
  readonly whole: Promise<void>;
  fromBucket: boolean;
}

/** The agent's own `Router`, `Redirects` and `WaitGuard`, between a modelled read path and a modelled link. */
export class SimulatedNode {
  readonly link: Link;
  readonly #address: string;
  readonly #world: World;
  readonly #guard = new WaitGuard();
  readonly #router: Router<Fetch>;
  readonly #redirects: Redirects;
  /** By block. A fetch stays here when it ends, as the cache has room for the whole object. */
  readonly #fetches: (Fetch | undefined)[] = [];
  #wakeReader: (() => void) | undefined;
  /** When each peer's connection is, or was, ready. */
  readonly #readyAt = new Map<SimulatedNode, number>();

  constructor(address: string, world: World) {
    const { clock, model, membership } = world;
    const now = (): number => clock.now;
    this.#address = address;
    this.#world = world;
    this.link = new Link(clock, model.linkRate, model.latencyMs, (offset) => this.#holds(offset));
    this.#redirects = new Redirects(now);
    this.#router = new Router({
      self: address,
      role: 0,
      membership,
      guard: this.#guard,
      isUsable: (): boolean => true,
      isWorthAsking: (): boolean => true,
      dial: (member): void => void this.#dial(world.nodes.get(member.address) as this),
      ask: (member, fetch, ask): Promise<Answer> => this.#ask(world.nodes.get(member.address) as this, fetch, ask),
      now,
    });
  }

  /** Reads the whole object in order, as fast as it arrives. */
  read(): Promise<void> {
    const { clock, model, version } = this.#world;
    const begun = clock.now;
    const { promise, resolve } = Promise.withResolvers<void>();
    let position = 0;
    let requested = 0;
    this.#wakeReader = (): void => {
      while (this.#holds(position)) position += BLOCK_SIZE;
      if (position === version.size) resolve();
      requested = Math.max(requested, position);
      while (requested < version.size) {
        const end = nextRequestEnd(model, position, requested, clock.now - begun);
        if (end === undefined) return;
        this.fetch(requested, end, 'reader');
        requested = end;
      }
    };
    this.#wakeReader();
    return promise;
  }

  /** Starts a fetch for each run of blocks in the range that are neither here nor on their way. */
  fetch(start: number, end: number, purpose: Purpose): void {
    for (let offset = start, runEnd = start; offset < end; offset = runEnd + BLOCK_SIZE) {
      for (runEnd = offset; runEnd < end && !this.#fetches[runEnd / BLOCK_SIZE]; ) runEnd += BLOCK_SIZE;
      if (runEnd > offset) void this.#fetchRun(offset, runEnd - offset, purpose);
    }
  }

  #holds(offset: number): boolean {
    const fetch = this.#fetches[offset / BLOCK_SIZE];
    return fetch !== undefined && offset < fetch.offset + fetch.received;
  }

  async #fetchRun(offset: number, length: number, purpose: Purpose): Promise<void> {
    const { clock, model, version } = this.#world;
    const { promise: whole, resolve } = Promise.withResolvers<void>();
    const onBlock = (): void => {
      fetch.received += BLOCK_SIZE;
      if (fetch.received === length) resolve();
      this.#wakeReader?.();
    };
    const fetch: Fetch = { link: this.link, version, offset, length, received: 0, whole, onBlock, fromBucket: false };
    for (let at = offset; at < offset + length; at += BLOCK_SIZE) this.#fetches[at / BLOCK_SIZE] = fetch;
    if ((await this.#router.fill(fetch, purpose)) === 'done') return;
    fetch.fromBucket = true;
    this.#world.bucketBytes += length;
    for (let sent = BLOCK_SIZE; sent <= length; sent += BLOCK_SIZE) {
      clock.at(clock.now + model.bucketLatencyMs + (1000 * sent) / model.bucketRate, () => this.link.receive(fetch));
    }
  }

  /** Returns when the connection is ready. */
  #dial(peer: SimulatedNode): number {
    const { clock, model } = this.#world;
    const readyAt = this.#readyAt.get(peer) ?? clock.now + model.dialMs;
    this.#readyAt.set(peer, readyAt);
    return readyAt;
  }

  async #ask(peer: SimulatedNode, fetch: Fetch, ask: Ask): Promise<Answer> {
    const { clock, model } = this.#world;
    const readyAt = this.#dial(peer);
    if (readyAt > clock.now) await clock.sleep(readyAt - clock.now);
    const { backlog } = this.link;
    await clock.sleep(model.latencyMs);
    const answer = peer.#answer(this.#address, backlog, fetch, ask);
    await (answer.kind === 'done' ? fetch.whole : clock.sleep(model.latencyMs));
    return answer;
  }

  #answer(asker: string, backlog: number, wanted: Fetch, { effort, via, missed, direct }: Ask): Answer {
    const { version, offset, length } = wanted;
    if (effort === 'held') {
      const mayFollow = this.#guard.mayFollow(stripeName(version, stripeAt(offset)), via);
      for (let at = offset; at < offset + length; at += BLOCK_SIZE) {
        const own = this.#fetches[at / BLOCK_SIZE];
        if (!own || !(mayFollow || own.fromBucket || this.#holds(at))) return { kind: 'not-held' };
      }
    } else {
      const asked = { asker, zone: undefined, serves: true, backlog, version, offset, length, missed, direct };
      const to = this.#redirects.decide(asked, this.link.backlog, undefined);
      if (to) return { kind: 'redirect', to };
      this.fetch(offset, offset + length, effort);
    }
    this.link.send(wanted);
    return { kind: 'done' };
  }
}
