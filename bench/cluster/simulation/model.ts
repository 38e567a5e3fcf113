import { MiB, STRIPE_SIZE } from '../../../agent/units.ts';
import { BLOCK_SIZE } from './link.ts';

/** Everything that the simulation assumes, rather than takes from the agent's code. Rates are bytes a second. */
export interface Model {
  /** Of each node's link, in each direction. */
  readonly linkRate: number;
  /** One way, between any two nodes. */
  readonly latencyMs: number;
  /** The first request to a peer waits for the handshakes, and for the bucket's word that admits it. */
  readonly dialMs: number;
  readonly bucketLatencyMs: number;
  /** Of each request. */
  readonly bucketRate: number;
  /** The most that a reader keeps requested. */
  readonly readAhead: number;
  /** Nor does it request more than it would read in this time, or `LONE_WINDOW` if that is more. */
  readonly readAheadMs: number;
  /** Readers start at random moments within this time. */
  readonly startSpreadMs: number;
}

const LONE_WINDOW = 64 * MiB;

export const GBIT: number = 125_000_000;

export const DEFAULT_MODEL: Model = {
  linkRate: GBIT,
  latencyMs: 0.25,
  dialMs: 50,
  bucketLatencyMs: 20,
  bucketRate: 100 * MiB,
  readAhead: 256 * MiB,
  readAheadMs: 4000,
  startSpreadMs: 10,
};

/**
 * The shape of the agent's read-ahead: the window is up to eight times what has been read, and requests grow from a block to
 * a stripe with their distance from the reader. Gives where the request from `requested` ends, if it fits the window.
 */
export function nextRequestEnd(
  model: Model,
  position: number,
  requested: number,
  elapsedMs: number,
): number | undefined {
  const paced = Math.max(LONE_WINDOW, (position * model.readAheadMs) / Math.max(1, elapsedMs));
  const window = Math.min(model.readAhead, paced, Math.max(BLOCK_SIZE, 8 * position));
  const step = Math.min(STRIPE_SIZE, Math.max(BLOCK_SIZE, 2 ** Math.floor(Math.log2((requested - position) / 4))));
  const end = (Math.floor(requested / step) + 1) * step;
  return end <= position + window ? end : undefined;
}
