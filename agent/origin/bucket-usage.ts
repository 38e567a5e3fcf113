import type { Logger } from 'pino';
import { messageOf } from '../errors.ts';
import { badReply } from './failure.ts';
import type { MetadataClient } from './metadata-client.ts';
import type { Usage } from './origin.ts';
import { refusal } from './refusal.ts';
import { parseCount } from './reply.ts';
import type { Retrier } from './retrier.ts';
import { childText, parseXml } from './xml.ts';

/** OSS's own totals lag by up to an hour, so asking often gains nothing. */
const REFRESH_INTERVAL_MS = 5 * 60_000;

/** The bucket's totals for `df`, which never waits for them. */
export class BucketUsage {
  readonly #client: MetadataClient;
  readonly #retrier: Retrier;
  readonly #log: Logger;
  #known: Usage | undefined;
  #refreshAt = 0;

  constructor(client: MetadataClient, retrier: Retrier, log: Logger) {
    this.#client = client;
    this.#retrier = retrier;
    this.#log = log;
  }

  get(): Usage | undefined {
    if (performance.now() >= this.#refreshAt) {
      this.#refreshAt = performance.now() + REFRESH_INTERVAL_MS;
      this.#refresh().catch((error: unknown) => {
        this.#log.debug({ reason: messageOf(error) }, 'No bucket statistics for df, which needs oss:GetBucketStat');
      });
    }
    return this.#known;
  }

  async #refresh(): Promise<void> {
    this.#known = await this.#retrier.run(async (credentials) => {
      const call = { method: 'GET', key: '', query: { stat: null } } as const;
      const reply = await this.#client.send({ operation: 'stat', call, credentials });
      if (reply.status !== 200) throw refusal(reply);
      const root = parseXml(reply.body);
      const bytes = parseCount(childText(root, 'Storage'));
      const objects = parseCount(childText(root, 'ObjectCount'));
      if (bytes === undefined || objects === undefined) throw badReply('it holds no statistics');
      return { bytes, objects };
    }, {});
  }
}
