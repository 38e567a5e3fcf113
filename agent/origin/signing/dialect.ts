import type { Call } from '../address.ts';

/** What a signed request shows of its signer. The secret is not part of it. */
export interface Stamp {
  readonly accessKeyId: string;
  readonly token?: string | undefined;
  /** `YYYYMMDDTHHMMSSZ`. */
  readonly date: string;
}

/** How OSS and S3 differ. Signing has two steps, so that a node can send a request that another node signed. */
export interface Dialect {
  /** Whether `encoding-type=url` covers continuation tokens as well as keys. */
  readonly encodesTokens: boolean;
  readonly hasStatistics: boolean;
  signature(call: Call, stamp: Stamp, secret: string): string;
  headers(stamp: Stamp, signature: string): Record<string, string>;
}
