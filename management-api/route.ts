import type { FastifyReply } from 'fastify';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import type { Exposure } from './guard.ts';

export interface Call {
  readonly query: unknown;
  /** Fails with `UNAVAILABLE` while the agent serves none. */
  mount(): Mount;
  /** The management address of the node that answers. */
  readonly location: string;
  /** Aborted when the client hangs up. */
  readonly signal: AbortSignal;
  readonly reply: FastifyReply;
}

export interface Route {
  readonly method: 'GET' | 'POST';
  readonly url: string;
  readonly exposure: Exposure;
  answer(call: Call): unknown;
}

export function get(url: string, exposure: Exposure, answer: Route['answer']): Route {
  return { method: 'GET', url, exposure, answer };
}
