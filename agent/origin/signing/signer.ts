import type { Call } from '../address.ts';
import type { Credentials } from '../credentials/forms.ts';
import type { ReplyHead } from '../reply.ts';
import type { Dialect, Stamp } from './dialect.ts';

/** A `Date` header has whole seconds and may be late, so a smaller difference is noise. Buckets allow 15 minutes. */
const SKEW_TOLERANCE_MS = 60_000;

/** Signs requests by the bucket's clock, which it learns from replies. */
export class Signer {
  readonly dialect: Dialect;
  #skewMs: number | undefined;

  constructor(dialect: Dialect) {
    this.dialect = dialect;
  }

  get knowsTime(): boolean {
    return this.#skewMs !== undefined;
  }

  observe({ headers }: ReplyHead): void {
    const skewMs = Date.parse(headers.date ?? '') - Date.now();
    if (!Number.isNaN(skewMs)) this.#skewMs = Math.abs(skewMs) > SKEW_TOLERANCE_MS ? skewMs : 0;
  }

  stamp({ accessKeyId, token }: Credentials): Stamp {
    const date = new Date(Date.now() + (this.#skewMs ?? 0)).toISOString().replace(/[-:]|\.\d+/g, '');
    return { accessKeyId, token, date };
  }

  /** The headers that authorize `call`: none without credentials. */
  authorize(call: Call, credentials: Credentials | undefined): Record<string, string> {
    if (!credentials) return {};
    const stamp = this.stamp(credentials);
    return this.dialect.headers(stamp, this.dialect.signature(call, stamp, credentials.secret));
  }
}
