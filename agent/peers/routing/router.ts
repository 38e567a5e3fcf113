import { LRUCache } from 'lru-cache';
import type { Member } from '../../../rootlist/member.ts';
import type { ObjectVersion } from '../../object-version.ts';
import { stripeAt } from '../../units.ts';
import type { Transfer } from '../../workers/transfer.ts';
import type { Cluster, Purpose } from '../cluster.ts';
import { type Answer, type Ask, stripeName } from './ask.ts';
import type { Membership } from './membership.ts';
import type { WaitGuard } from './wait-guard.ts';

/** No further peer is tried this long after the last byte. One more silent peer then still leaves a stall under 10 s. */
const PATIENCE_MS = 4000;
/** Each miss costs two round trips, so an asker soon insists on the source itself. */
const MAX_REDIRECTS = 2;
/** Stripes for which peers took this node as stand-in, while it may itself see nothing wrong with the owner. */
const STAND_INS_KEPT = 16_384;
/** Nobody tells a stand-in that the owner is back: peers just stop asking. */
const STAND_IN_MS = 10 * 60_000;
/** `keeps` runs on every read and ranking costs a hash, so its answers are reused for this long. */
const KEEPS_REUSE_MS = 500;

type Outcome = Awaited<ReturnType<Cluster['fill']>>;
export type Routable = Pick<Transfer, 'version' | 'offset' | 'received'>;

export interface RouterParts<T extends Routable> {
  readonly self: string;
  /** `g_tier_DadiRootClientType`. */
  readonly role: number;
  readonly membership: Membership;
  readonly guard: WaitGuard;
  /** Whether a member is believed to work. */
  isUsable(address: string): boolean;
  /** As `isUsable`, or finding out costs a reader next to nothing. */
  isWorthAsking(address: string): boolean;
  /** Connects in the background to a member that is about to be asked. */
  dial(member: Member): void;
  /** Asks for the rest of the transfer. Ends in bounded time and never fails. */
  ask(member: Member, transfer: T, ask: Ask): Promise<Answer>;
  now(): number;
}

/** Decides whom this node asks for a range, and in what order. It has no sockets or timers. */
export class Router<T extends Routable = Transfer> {
  readonly #parts: RouterParts<T>;
  /** When each was last asked for. */
  readonly #standIns = new LRUCache<string, number>({ maxSize: STAND_INS_KEPT, sizeCalculation: (): number => 1 });
  readonly #kept = new Map<string, boolean>();
  #keptAt = 0;

  constructor(parts: RouterParts<T>) {
    this.#parts = parts;
  }

  keeps(version: ObjectVersion, stripe: number): boolean {
    const { self, role, membership, isUsable, now } = this.#parts;
    if (role === 2) return false;
    if (now() - this.#keptAt > KEEPS_REUSE_MS) {
      this.#kept.clear();
      this.#keptAt = now();
    }
    const name = stripeName(version, stripe);
    let kept = this.#kept.get(name);
    if (kept === undefined) {
      const zone = membership.get(self)?.zone;
      const accept = (member: Member): boolean =>
        member.address === self || ((zone === undefined || member.zone === zone) && isUsable(member.address));
      kept = membership.placement.owner(version.key, stripe, accept)?.address === self;
      this.#kept.set(name, kept);
    }
    return kept || this.#standsIn(name);
  }

  /** Records whether the latest peer to ask for a stripe did so because a higher-ranked member failed it. */
  noteAsked(stripe: string, standIn: boolean): void {
    if (standIn) this.#standIns.set(stripe, this.#parts.now());
    else this.#standIns.delete(stripe);
  }

  async fill(transfer: T, purpose: Purpose): Promise<Outcome> {
    const { self, role, membership, isUsable, isWorthAsking } = this.#parts;
    if (role === 1 && purpose === 'reader') return 'alone';
    const { key } = transfer.version;
    const stripe = stripeAt(transfer.offset);
    const { placement } = membership;
    const first = placement.owner(key, stripe);
    const isPatient = this.#patience(transfer);
    if (purpose === 'owner') {
      const isStandIn =
        first !== undefined &&
        first.address !== self &&
        (this.#standsIn(stripeName(transfer.version, stripe)) || !isUsable(first.address));
      if (await this.#askFormerHolders(transfer, new Set(isStandIn ? [first.address] : []), isPatient)) return 'done';
      return isStandIn ? 'failed' : 'owner';
    }

    const passed = new Set<string>(role === 2 ? [self] : []);
    const accept = ({ address }: Member): boolean =>
      !passed.has(address) && (address === self || isWorthAsking(address));
    let zone = purpose === 'reader' ? membership.get(self)?.zone : undefined;
    let failed = first !== undefined && !passed.has(first.address) && !accept(first);
    while (isPatient()) {
      const owner = placement.owner(key, stripe, accept);
      if (!owner) return failed ? 'failed' : 'alone';
      if (owner.address === self) {
        if (await this.#askFormerHolders(transfer, passed, isPatient)) return 'done';
        return failed ? 'failed' : 'owner';
      }
      const local = zone && placement.owner(key, stripe, (member) => member.zone === zone && accept(member));
      const source = local && local.address !== self ? local : owner;
      const ask: Ask = source === owner ? { effort: 'owner', standIn: failed } : { effort: 'relay' };
      const { kind } = await this.#askSource(source, transfer, ask);
      if (kind === 'done') return 'done';
      if (kind === 'failed' || kind === 'out-of-scope') {
        passed.add(source.address);
        failed ||= kind === 'failed' && source === owner;
      } else if (source === owner) break;
      else zone = undefined;
    }
    return 'failed';
  }

  #standsIn(stripe: string): boolean {
    const askedAt = this.#standIns.peek(stripe);
    return askedAt !== undefined && this.#parts.now() - askedAt < STAND_IN_MS;
  }

  /** Asks `source`, and the holders that it points to. Only the source's own failure is reported. */
  async #askSource(source: Member, transfer: T, first: Ask): Promise<Answer> {
    const { membership, guard, ask, isWorthAsking } = this.#parts;
    using _fetching = guard.fetchFrom(stripeName(transfer.version, stripeAt(transfer.offset)), source.address);
    let next = first;
    for (let redirects = 1; ; redirects++) {
      const answer = await ask(source, transfer, next);
      if (answer.kind !== 'redirect') return answer;
      if (next.direct) return { kind: 'declined' };
      const holder = membership.get(answer.to);
      const held =
        holder && holder.address !== this.#parts.self && isWorthAsking(holder.address)
          ? await ask(holder, transfer, { effort: 'held', via: source.address })
          : undefined;
      if (held?.kind === 'done') return held;
      const costTime = held?.kind === 'failed' || held?.kind === 'declined';
      next = { ...first, missed: answer.to, direct: costTime || redirects === MAX_REDIRECTS };
    }
  }

  async #askFormerHolders(transfer: T, passed: Set<string>, isPatient: () => boolean): Promise<boolean> {
    const { self, membership, ask, dial, isWorthAsking } = this.#parts;
    while (isPatient()) {
      // Worked out anew each time, as a newcomer learns the earlier lists from the first peer that it asks.
      const [member, ...others] = membership
        .formerHolders(transfer.version.key, stripeAt(transfer.offset))
        .filter(({ address }) => address !== self && !passed.has(address) && isWorthAsking(address));
      if (!member) break;
      passed.add(member.address);
      // They are asked in turn, but a first contact takes far longer than a question.
      for (const other of others) dial(other);
      if ((await ask(member, transfer, { effort: 'held' })).kind === 'done') return true;
    }
    return false;
  }

  /** Bytes that arrived in an attempt are dated halfway through the allowance, as its end was spent in silence. */
  #patience(transfer: T): () => boolean {
    const { now } = this.#parts;
    let { received } = transfer;
    let since = now();
    return (): boolean => {
      if (transfer.received > received) since = Math.max(since, now() - PATIENCE_MS / 2);
      received = transfer.received;
      return now() - since < PATIENCE_MS;
    };
  }
}
