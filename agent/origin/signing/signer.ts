import type { Call } from '../address.ts';
import type { Credentials } from '../credentials/forms.ts';
import type { ReplyHead } from '../reply.ts';
import type { Dialect, Stamp } from './dialect.ts';

/** A `Date` header has whole seconds and may be late, so a smaller difference is noise. Buckets allow 15 minutes. */
const SKEW_TOLERANCE_MS = 60_000;

interface Authorization {
  readonly call: Call;
  readonly credentials: Credentials;
  readonly second: number;
  readonly headers: Readonly<Record<string, string>>;
}

/** Signs requests by the bucket's clock, which it learns from replies. */
export class Signer {
  readonly dialect: Dialect;
  #skewMs: number | undefined;
  #latest: Authorization | undefined;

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
    const date = new Date(this.#now()).toISOString().replace(/[-:]|\.\d+/g, '');
    return { accessKeyId, token, date };
  }

  /** The headers that authorize `call`: none without credentials. */
  authorize(call: Call, credentials: Credentials | undefined): Authorization['headers'] {
    if (!credentials) return {};
    const second = Math.floor(this.#now() / 1000);
    const latest = this.#latest;
    // A range is not signed, so a second's requests for one object share their signature.
    if (latest?.second === second && latest.credentials === credentials && isSame(latest.call, call))
      return latest.headers;
    const stamp = this.stamp(credentials);
    const headers = this.dialect.headers(stamp, this.dialect.signature(call, stamp, credentials.secret));
    this.#latest = { call, credentials, second, headers };
    return headers;
  }

  #now(): number {
    return Date.now() + (this.#skewMs ?? 0);
  }
}

function isSame(a: Call, b: Call): boolean {
  return a.method === b.method && a.key === b.key && !a.query && !b.query;
}
