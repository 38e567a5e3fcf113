import { LRUCache } from 'lru-cache';
import { hasCode } from '../../errors.ts';
import type { Transfer } from '../../workers/transfer.ts';
import type { Credentials } from '../credentials/forms.ts';
import { REPEAT_PATIENCE, type Retrier } from '../retrier.ts';
import { HedgePolicy } from './hedge-policy.ts';
import { type Fetch, hedgedFetch } from './hedged-fetch.ts';
import type { RangeClient } from './range-client.ts';

/** The kernel asks again at once for a page that failed, which must not make its reader wait twice as long. */
const REPEAT_WINDOW_MS = 1_000;
/** More than can be in flight together. */
const MAX_REMEMBERED_FAILURES = 1_024;

/** Completes transfers: retries around hedging around single requests. */
export class Filler {
  readonly #client: RangeClient;
  readonly #retrier: Retrier;
  readonly #hedging = new HedgePolicy();
  readonly #justFailed = new LRUCache<string, true>({ max: MAX_REMEMBERED_FAILURES, ttl: REPEAT_WINDOW_MS });

  constructor(client: RangeClient, retrier: Retrier) {
    this.#client = client;
    this.#retrier = retrier;
  }

  async fill(transfer: Transfer): Promise<void> {
    const { key } = transfer.version;
    const attempt = async (credentials: Credentials | undefined): Promise<void> => {
      const fetch: Fetch = (upTo, stop) => this.#client.fetch(transfer, upTo, credentials, stop);
      while (!transfer.done) await hedgedFetch(transfer, fetch, this.#hedging);
    };
    const patience = this.#justFailed.has(key) ? REPEAT_PATIENCE : undefined;
    try {
      await this.#retrier.run(attempt, { patience, progress: (): number => transfer.received });
    } catch (error) {
      if (hasCode(error, 'UNAVAILABLE')) this.#justFailed.set(key, true);
      throw error;
    }
  }
}
