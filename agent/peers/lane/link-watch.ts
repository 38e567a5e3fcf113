import { KiB } from '../../units.ts';
import { SILENCE_MS } from '../limits.ts';
import { PeerError, silence } from '../peer-error.ts';

export const TICK_MS = 250;
const WINDOW_TICKS = SILENCE_MS / TICK_MS;
/** A live peer gives up on a request after 5 s, so one that only shows signs of life for longer is stuck. */
const STUCK_TICKS = 7000 / TICK_MS;
/** Below this many bytes a second, a block takes seconds and any bucket would be quicker. */
const SLOWEST_RATE = 400 * KiB;
/** Judged while this node takes in far more from other peers: its own link may be full, and TCP shares unevenly. */
const SLOWEST_SHARE = 160 * KiB;

/** What a lane did in one tick, during which it had requests open. */
export interface Tick {
  readonly bytes: number;
  readonly payload: number;
  readonly inPayload: boolean;
  /** Bytes from the same peer on all its lanes, and from all peers. */
  readonly fromPeer: number;
  readonly fromAll: number;
}

/**
 * Tells a dead or slow peer from a busy one, by what arrives for all requests together. Time is counted in ticks, so
 * a pause of this node is not held against the peer.
 */
export class LinkWatch {
  #ticks: Tick[] = [];
  #withoutPayload = 0;

  /** The lane had nothing to wait for. */
  rest(): void {
    this.#ticks = [];
    this.#withoutPayload = 0;
  }

  judge(tick: Tick): PeerError | undefined {
    this.#ticks = [...this.#ticks, tick].slice(-WINDOW_TICKS);
    this.#withoutPayload = tick.payload > 0 ? 0 : this.#withoutPayload + 1;
    if (this.#ticks.length < WINDOW_TICKS) return undefined;
    if (this.#total('bytes') === 0) return silence();
    if (this.#withoutPayload >= STUCK_TICKS) return new PeerError('slow', 'It is alive but sends no data.');
    // Between frames the peer may be waiting for its bucket, which says nothing of the link.
    if (this.#total('inPayload') < WINDOW_TICKS * 0.75) return undefined;
    const rate = this.#total('fromPeer') / (SILENCE_MS / 1000);
    const crowded = this.#total('fromAll') > 2 * this.#total('fromPeer');
    if (rate >= (crowded ? SLOWEST_SHARE : SLOWEST_RATE)) return undefined;
    return new PeerError('slow', `It sent only ${Math.round(rate / KiB)} KiB/s. Check its network link.`);
  }

  #total(field: keyof Tick): number {
    return this.#ticks.reduce((sum, tick) => sum + Number(tick[field]), 0);
  }
}
