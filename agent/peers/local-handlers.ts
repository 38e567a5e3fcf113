import { EfcError } from '../errors.ts';
import type { Caller, Cluster } from './cluster.ts';

export type Handler = Parameters<Cluster['handle']>[1];

/** This node's message handlers, by method. */
export class LocalHandlers {
  readonly #handlers = new Map<string, Handler>();

  add(method: string, handler: Handler): void {
    this.#handlers.set(method, handler);
  }

  async run(method: string, payload: unknown, caller: Caller, signal: AbortSignal): Promise<unknown> {
    signal.throwIfAborted();
    const handler = this.#handlers.get(method);
    if (!handler) {
      throw new EfcError('UNAVAILABLE', `This node does not answer ${JSON.stringify(method)}. Check its version.`);
    }
    return handler(payload, caller, signal);
  }
}
