import type { Logger } from 'pino';
import type { Member } from '../../rootlist/member.ts';
import type { Grant } from './admission/grants.ts';
import type { PeerStatus } from './cluster.ts';
import { TICK_MS } from './lane/link-watch.ts';
import { IDLE_MS } from './limits.ts';
import { Peer } from './peer.ts';
import type { Trouble } from './peer-error.ts';
import type { Membership } from './routing/membership.ts';
import type { SessionParts } from './session.ts';

/** Past this many connected peers, the idle ones are hung up on, least lately used first. */
const MAX_SESSIONS = 256;
/** Background checks start at a fixed pace, so the cluster's chatter grows only in step with its size. */
const PROBES_PER_TICK = 2;
/** How often a connected peer is asked for its rootlist's digest and its prefixes, if that pace allows. */
const RENEW_MS = 2000;

const STATES: Record<Trouble, PeerStatus['state']> = {
  absent: 'down',
  closed: 'down',
  silent: 'down',
  slow: 'slow',
  refused: 'refused',
};

/** The peers that this node has dealt with, and the one timer that watches them. */
export class PeerTable {
  readonly #self: string;
  readonly #membership: Membership;
  readonly #parts: SessionParts;
  readonly #log: Logger;
  readonly #peers = new Map<string, Peer>();
  /** The latest word from each node that dialled this one. */
  readonly #heard = new Map<string, { readonly grant: Grant; readonly at: number }>();
  readonly #timer: NodeJS.Timeout;

  constructor(self: string, membership: Membership, parts: SessionParts, log: Logger) {
    this.#self = self;
    this.#membership = membership;
    this.#parts = parts;
    this.#log = log;
    this.#timer = setInterval(() => this.#tick(), TICK_MS).unref();
  }

  get(member: Member): Peer {
    const peer = this.#peers.get(member.address) ?? new Peer(member, this.#parts, this.#log);
    this.#peers.set(member.address, peer);
    return peer;
  }

  isUsable(address: string): boolean {
    return this.#peers.get(address)?.health.problem === undefined;
  }

  isWorthAsking(address: string): boolean {
    const peer = this.#peers.get(address);
    if (!peer?.health.problem) return true;
    peer.missedAt = performance.now();
    return peer.health.isWorthAsking(peer.missedAt);
  }

  onHeard(grant: Grant): void {
    const isNewRun = this.#heard.get(grant.address)?.grant !== grant;
    this.#heard.set(grant.address, { grant, at: performance.now() });
    const peer = this.#peers.get(grant.address);
    if (isNewRun && peer?.health.problem && !peer.isChecking) void peer.check();
  }

  /** Every member, and any other node that is asking with a different list. */
  status(): PeerStatus[] {
    const others = [...this.#heard.keys()]
      .filter((address) => !this.#membership.get(address))
      .map((address) => this.#describe({ id: '', address, zone: undefined, weight: 0 }));
    return [
      ...this.#membership.placement.members.map((member) => this.#describe(member)),
      ...others.filter(({ rootlistDiffers }) => rootlistDiffers),
    ];
  }

  close(): void {
    clearInterval(this.#timer);
    for (const peer of this.#peers.values()) peer.close();
  }

  #describe({ id, address, zone, weight }: Pick<Member, 'id' | 'address' | 'zone' | 'weight'>): PeerStatus {
    const peer = this.#peers.get(address);
    const problem = peer?.health.problem;
    const grant = peer?.session?.terms.grant ?? this.#heard.get(address)?.grant;
    const working = grant ? 'up' : 'idle';
    const state = address === this.#self ? 'self' : problem ? STATES[problem.code] : working;
    const rootlistDiffers = state === 'up' && grant?.rootlist !== this.#membership.digest;
    return { id, address, zone, weight, state, problem: problem?.message, rootlistDiffers };
  }

  #tick(): void {
    const now = performance.now();
    const peers = [...this.#peers.values()];
    const connected = peers.filter(({ session }) => session);
    this.#judgeLanes(connected);
    this.#hangUpIdle(connected, now);
    this.#startChecks(peers, now);
    for (const [address, { at }] of this.#heard) if (now - at > IDLE_MS) this.#heard.delete(address);
  }

  #judgeLanes(connected: readonly Peer[]): void {
    const fromPeers = connected.map(({ session }) => session?.lanes.reduce((sum, lane) => sum + lane.sample(), 0) ?? 0);
    const fromAll = fromPeers.reduce((sum, bytes) => sum + bytes, 0);
    for (const [index, peer] of connected.entries()) {
      const verdicts = peer.session?.lanes.map((lane) => lane.judge(fromPeers[index] ?? 0, fromAll));
      const problem = verdicts?.find(Boolean);
      if (problem) peer.fail(problem);
    }
  }

  #hangUpIdle(connected: readonly Peer[], now: number): void {
    const idle = connected.filter((peer) => peer.users === 0 && !peer.isChecking).sort((a, b) => a.usedAt - b.usedAt);
    for (const [index, peer] of idle.entries()) {
      if (now - peer.usedAt > IDLE_MS || index < connected.length - MAX_SESSIONS) peer.hangUp();
    }
  }

  #startChecks(peers: readonly Peer[], now: number): void {
    const free = peers.filter(({ isChecking }) => !isChecking);
    // A node that has left the list is probed only while readers still have a use for it.
    const isWanted = ({ member, missedAt }: Peer): boolean =>
      this.#membership.get(member.address) !== undefined || now - missedAt < IDLE_MS;
    const failed = free.filter((peer) => peer.health.problem && peer.health.probeAt <= now && isWanted(peer));
    for (const peer of failed.sort((a, b) => a.health.probeAt - b.health.probeAt).slice(0, PROBES_PER_TICK)) {
      void peer.check();
    }
    const renewedAt = ({ session }: Peer): number => session?.terms.at ?? now;
    const [stalest] = free.filter(({ health }) => !health.problem).sort((a, b) => renewedAt(a) - renewedAt(b));
    if (stalest && now - renewedAt(stalest) > RENEW_MS) void stalest.check();
  }
}
