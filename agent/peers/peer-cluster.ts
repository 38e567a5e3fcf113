import type { Logger } from 'pino';
import type { Member } from '../../rootlist/member.ts';
import type { RootlistWatcher } from '../../rootlist/watch.ts';
import { EfcError } from '../errors.ts';
import type { ObjectVersion } from '../object-version.ts';
import type { RangeServer } from '../read/types.ts';
import type { WorkerPool } from '../workers/pool.ts';
import type { Transfer } from '../workers/transfer.ts';
import { Admission } from './admission/admission.ts';
import { type Grant, Grants } from './admission/grants.ts';
import type { Prover } from './admission/peer-key.ts';
import { outermost } from './admission/scope.ts';
import type { Arrival } from './arrivals.ts';
import type { Cluster, ClusterStatus, Purpose } from './cluster.ts';
import { controlService } from './control/control-service.ts';
import type { NoiseNode } from './control/noise-node.ts';
import { LaneService } from './lane/lane-service.ts';
import { RangeSender } from './lane/range-sender.ts';
import { MAX_PREFIXES } from './limits.ts';
import { type Handler, LocalHandlers } from './local-handlers.ts';
import { PeerTable } from './peer-table.ts';
import { Port } from './port.ts';
import type { Answer, Ask } from './routing/ask.ts';
import { Membership } from './routing/membership.ts';
import { Router } from './routing/router.ts';
import { WaitGuard } from './routing/wait-guard.ts';

export interface PeerClusterParts {
  readonly self: string;
  readonly role: number;
  readonly clear: boolean;
  readonly bucketId: string;
  readonly admission: ClusterStatus['admission'];
  readonly prover: Prover;
  readonly rootlist: RootlistWatcher;
  readonly workers: WorkerPool;
  readonly server: RangeServer;
  readonly log: Logger;
}

/** A node of a real cluster: the parts of this directory, wired together. */
export class PeerCluster implements Cluster {
  readonly self: string;
  readonly port: Port;
  /** libp2p takes a while to load, so a restarted server answers reads without it meanwhile. */
  readonly node: Promise<NoiseNode>;
  readonly #parts: PeerClusterParts;
  readonly #handlers = new LocalHandlers();
  readonly #membership: Membership;
  readonly #peers: PeerTable;
  readonly #router: Router;
  readonly #sender: RangeSender;
  readonly #lanes: LaneService;
  #mounted: readonly string[] = [];
  /** The mounted prefixes that are shared with peers. */
  #prefixes: readonly string[] = [];
  #bytesReceived = 0;

  constructor(parts: PeerClusterParts) {
    const { self, role, clear, bucketId, prover, rootlist, workers, log } = parts;
    const membership = new Membership(rootlist.members);
    const grants = new Grants();
    const guard = new WaitGuard();
    const prefixes = (): readonly string[] => this.#prefixes;
    const onHeard = (grant: Grant): void => peers.onHeard(grant);
    const [serves, usesKey] = [role !== 2, parts.admission === 'key'];
    const admission = new Admission({ self, serves, membership, bucketId, prover, usesKey, clear, grants, prefixes });
    const node = (): Promise<NoiseNode> => this.node;
    const peers = new PeerTable(self, membership, { admission, workers, prefixes, node }, log);
    const router = new Router({
      self,
      role,
      membership,
      guard,
      isUsable: (address: string): boolean => peers.isUsable(address),
      isWorthAsking: (address: string): boolean => peers.isWorthAsking(address),
      dial: (member: Member): void => peers.get(member).dial(),
      ask: (member: Member, transfer: Transfer, ask: Ask): Promise<Answer> => this.#ask(member, transfer, ask),
      now: (): number => performance.now(),
    });
    const sender = new RangeSender(parts.server);
    const lanes = new LaneService({ self, workers, grants, membership, guard, router, sender, prefixes, onHeard });
    const service = controlService({ admission, grants, handlers: this.#handlers, log, prefixes, onHeard });
    rootlist.onChange((members) => membership.update(members));

    this.self = self;
    this.#parts = parts;
    this.#membership = membership;
    this.#peers = peers;
    this.#router = router;
    this.#sender = sender;
    this.#lanes = lanes;
    this.node = import('./control/noise-node.ts').then(({ NoiseNode }) => NoiseNode.start(service));
    const control = async (arrival: Arrival): Promise<void> => (await this.node).accept(arrival);
    this.port = new Port({ control, lane: (arrival, clear): void => lanes.accept(arrival, clear) }, log);
  }

  keeps(version: ObjectVersion, stripe: number): boolean {
    return this.#router.keeps(version, stripe);
  }

  fill(transfer: Transfer, purpose: Purpose): ReturnType<Cluster['fill']> {
    return this.#router.fill(transfer, purpose);
  }

  members(): readonly string[] {
    return this.#membership.addresses;
  }

  rank(key: string, stripe: number): readonly string[] {
    return this.#membership.placement.rank(key, stripe).map(({ address }) => address);
  }

  isUsable(address: string): boolean {
    return address === this.self ? this.#parts.role !== 2 : this.#peers.isUsable(address);
  }

  async call(address: string, method: string, payload: unknown, signal: AbortSignal): Promise<unknown> {
    signal.throwIfAborted();
    if (address === this.self) return this.#handlers.run(method, payload, { address, prefixes: this.#mounted }, signal);
    const member = this.#membership.recall(address);
    if (!member) throw new EfcError('UNAVAILABLE', `Node ${address} is not in this node's rootlist.`);
    return this.#peers.get(member).call(method, payload, signal);
  }

  handle(method: string, handler: Handler): void {
    this.#handlers.add(method, handler);
  }

  setPrefixes(prefixes: readonly string[]): void {
    this.#mounted = outermost(prefixes);
    this.#prefixes = this.#mounted.slice(0, MAX_PREFIXES);
    if (this.#mounted.length > MAX_PREFIXES) {
      this.#parts.log.warn(`Only ${MAX_PREFIXES} prefixes are shared with peers. Mount a parent of several instead.`);
    }
  }

  status(): ClusterStatus {
    return {
      peers: this.#peers.status(),
      rootlistProblem: this.#parts.rootlist.problem,
      admission: this.#parts.admission,
      bytesReceived: this.#bytesReceived,
      bytesSent: this.#sender.bytesSent,
    };
  }

  async close(): Promise<void> {
    this.#parts.rootlist.close();
    this.port.close();
    this.#peers.close();
    await this.#lanes.close();
    await (await this.node).stop();
  }

  async #ask(member: Member, transfer: Transfer, ask: Ask): Promise<Answer> {
    const before = transfer.received;
    const question = { ...ask, rootlist: this.#membership.digest, backlog: this.#sender.backlog };
    const answer = await this.#peers.get(member).ask(transfer, question);
    this.#bytesReceived += transfer.received - before;
    return answer;
  }
}
