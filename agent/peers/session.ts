import type { Member } from '../../rootlist/member.ts';
import { MiB } from '../units.ts';
import type { WorkerPool } from '../workers/pool.ts';
import type { Admission } from './admission/admission.ts';
import type { Grant } from './admission/grants.ts';
import type { Link } from './control/channel.ts';
import type { NoiseNode } from './control/noise-node.ts';
import { Lane } from './lane/lane.ts';
import { MAX_LANES_PER_PEER, SILENCE_MS } from './limits.ts';
import type { Ticket } from './messages.ts';
import { type PeerError, toPeerError } from './peer-error.ts';

/** Another lane is opened when each has this much to deliver. */
const BUSY_LANE_BYTES = 16 * MiB;

export interface SessionParts {
  readonly admission: Admission;
  readonly workers: WorkerPool;
  node(): Promise<NoiseNode>;
  /** Replaced, never changed in place. */
  prefixes(): readonly string[];
}

interface Terms {
  readonly grant: Grant;
  readonly ticket: Ticket;
  /** This node's prefixes, as the peer was shown them. */
  readonly shown: readonly string[];
  readonly at: number;
}

async function exchangeHellos(link: Link, { admission, prefixes }: SessionParts): Promise<Terms> {
  const signal = AbortSignal.timeout(SILENCE_MS);
  const shown = prefixes();
  const channel = await link.open('admit', signal).catch((error) => Promise.reject(signal.reason ?? error));
  try {
    await channel.write(JSON.stringify(await admission.hello(channel.ends)), signal);
    const welcome = await channel.read(signal);
    channel.finish();
    return { ...(await admission.conclude(channel.ends, welcome)), shown, at: performance.now() };
  } catch (error) {
    channel.abort();
    throw toPeerError(error);
  }
}

/** This node's connections to one run of a peer, after each has admitted the other. */
export class Session {
  readonly link: Link;
  readonly #port: number;
  readonly #parts: SessionParts;
  #renewing: Promise<void> | undefined;
  terms: Terms;
  lanes: Lane[] = [];
  /** Why the session was ended, if the peer was to blame. */
  endedFor: PeerError | undefined;
  isEnded = false;

  private constructor(link: Link, port: number, terms: Terms, parts: SessionParts) {
    this.link = link;
    this.#port = port;
    this.terms = terms;
    this.#parts = parts;
  }

  static async open({ host, port }: Member, parts: SessionParts): Promise<Session> {
    let link: Link | undefined;
    try {
      link = await (await parts.node()).dial(host, port);
      return new Session(link, port, await exchangeHellos(link, parts), parts);
    } catch (error) {
      link?.close();
      throw toPeerError(error);
    }
  }

  /** Exchanges prefixes and rootlist digests again. Only a new prefix costs a bucket request. */
  renew(): Promise<void> {
    this.#renewing ??= exchangeHellos(this.link, this.#parts)
      .then((terms) => {
        this.terms = terms;
      })
      .finally(() => {
        this.#renewing = undefined;
      });
    return this.#renewing;
  }

  /** The least busy lane. */
  lane(): Lane {
    if (this.isEnded) throw this.endedFor ?? new Error('the peer hung up');
    const { workers } = this.#parts;
    this.lanes = this.lanes.filter(({ isClosed }) => !isClosed);
    const best = this.lanes.reduce<Lane | undefined>((a, b) => (a && a.awaited <= b.awaited ? a : b), undefined);
    // The other threads are left for the tiers and for serving.
    const limit = Math.min(MAX_LANES_PER_PEER, workers.size / 2);
    if (best && (best.awaited < BUSY_LANE_BYTES || this.lanes.length + 1 > limit)) return best;
    const lane = new Lane(workers.pick(), { ip: this.link.ip, port: this.#port, ticket: this.terms.ticket });
    this.lanes.push(lane);
    return lane;
  }

  end(reason?: PeerError): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.endedFor = reason;
    for (const lane of this.lanes) lane.close(reason);
    this.link.close();
  }
}
