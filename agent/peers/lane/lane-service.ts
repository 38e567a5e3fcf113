import { stripeAt } from '../../units.ts';
import type { WorkerPool } from '../../workers/pool.ts';
import type { Grant, Grants } from '../admission/grants.ts';
import { covers } from '../admission/scope.ts';
import type { Arrival } from '../arrivals.ts';
import { MAX_LANES_PER_PEER } from '../limits.ts';
import type { LaneReply, LaneRequest, RangeRequest } from '../messages.ts';
import { stripeName } from '../routing/ask.ts';
import type { Membership } from '../routing/membership.ts';
import { Redirects } from '../routing/redirects.ts';
import type { Router } from '../routing/router.ts';
import type { WaitGuard } from '../routing/wait-guard.ts';
import { detachDescriptor, tuneForSending } from '../socket-calls.ts';
import { Frame } from './frames.ts';
import { type RangeSender, Sending } from './range-sender.ts';
import { type RequestHandler, ServedLane } from './served-lane.ts';

/** A peer may open new lanes before this node has noticed that its old ones are gone. */
const MAX_LANES_PER_GRANT = 4 * MAX_LANES_PER_PEER;

export interface LaneServiceParts {
  readonly self: string;
  readonly workers: WorkerPool;
  readonly grants: Grants;
  readonly membership: Membership;
  readonly guard: WaitGuard;
  readonly router: Router;
  readonly sender: RangeSender;
  prefixes(): readonly string[];
  /** Told of each request's sender, once its rootlist's digest is in the grant. */
  onHeard(grant: Grant): void;
}

/** Takes incoming lanes, and decides what each request gets: data, a redirect or a refusal. */
export class LaneService {
  readonly #parts: LaneServiceParts;
  readonly #redirects = new Redirects(() => performance.now());
  readonly #lanes = new Map<ServedLane, { grant: Grant | undefined; ended: Promise<void> }>();

  constructor(parts: LaneServiceParts) {
    this.#parts = parts;
  }

  accept(arrival: Arrival, clear: boolean): void {
    const { workers, grants } = this.#parts;
    tuneForSending(arrival.socket);
    const fd = detachDescriptor(arrival.socket);
    const lane = new ServedLane(workers.pick());
    arrival.hangUp = (): void => lane.close();
    const greet = (ticket: string): RequestHandler | undefined => {
      const grant = grants.byTicket(ticket);
      if (!grant) return undefined;
      const others = [...this.#lanes].filter(([, other]) => other.grant === grant);
      if (others.length >= MAX_LANES_PER_GRANT) others[0]?.[0].close();
      entry.grant = grant;
      arrival.admit();
      return (request: LaneRequest): Promise<void> => this.#answer(lane, grant, request);
    };
    const end = (): void => {
      this.#lanes.delete(lane);
      arrival.leave();
    };
    const ended = lane.run({ fd, clear, secret: grants.secret }, greet).then(end, end);
    const entry = { grant: undefined as Grant | undefined, ended };
    this.#lanes.set(lane, entry);
  }

  async close(): Promise<void> {
    for (const lane of this.#lanes.keys()) lane.close();
    await Promise.all([...this.#lanes.values()].map(({ ended }) => ended));
  }

  async #answer(lane: ServedLane, grant: Grant, request: LaneRequest): Promise<void> {
    if ('hurry' in request) return lane.share.hurry(request.hurry);
    const { id } = request;
    if ('filler' in request) return lane.send({ kind: Frame.data, id, payload: request.filler });
    const reply = await this.#serve(lane, grant, request);
    if (reply) await lane.send({ kind: Frame.reply, id, payload: JSON.stringify(reply) });
  }

  async #serve(lane: ServedLane, grant: Grant, request: RangeRequest): Promise<LaneReply | undefined> {
    const { membership, guard, router, sender, prefixes, onHeard } = this.#parts;
    const { version, offset, effort, via } = request;
    grant.rootlist = request.rootlist;
    onHeard(grant);
    if (!covers(grant.prefixes, version.key) || !covers(prefixes(), version.key)) return { kind: 'out-of-scope' };
    const stripe = stripeName(version, stripeAt(offset));
    // Waits are free of cycles only among nodes that rank the members alike.
    const agrees = request.rootlist === membership.digest;
    if (effort === 'held') {
      const mayWaitForPeers = agrees && guard.mayFollow(stripe, via);
      const sending = new Sending(request, mayWaitForPeers);
      using _following = mayWaitForPeers ? guard.follow(stripe, via, () => sending.cut()) : undefined;
      return await sender.send(lane, sending);
    }
    if (effort === 'owner') router.noteAsked(stripe, request.standIn === true);
    const to = agrees ? this.#redirect(grant, request) : undefined;
    if (to) return { kind: 'redirect', to };
    return sender.send(lane, new Sending(request, agrees));
  }

  #redirect({ address, serves }: Grant, request: RangeRequest): string | undefined {
    const { self, membership, sender } = this.#parts;
    const member = membership.get(address);
    const asked = { ...request, asker: address, zone: member?.zone, serves: serves && member !== undefined };
    return this.#redirects.decide(asked, sender.backlog, membership.get(self)?.zone);
  }
}
