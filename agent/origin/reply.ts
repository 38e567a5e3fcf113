/** Names are in lower case. */
export type Headers = Readonly<Record<string, string | undefined>>;

export interface ReplyHead {
  readonly status: number;
  readonly headers: Headers;
}

export interface Reply extends ReplyHead {
  /** One character a byte, so that bytes which are not UTF-8 spoil nothing around them. */
  readonly body: string;
}

/** Longer than a busy bucket takes to answer, and short enough for a lost request to be sent again within 10 s. */
export const FIRST_BYTE_TIMEOUT_MS = 7_000;

/** A body that pauses for this long is given up and asked for again. */
export const SILENCE_TIMEOUT_MS = 4_000;

/** Well under the minute after which OSS, load balancers and NAT gateways drop an idle connection. */
export const IDLE_TIMEOUT_MS = 15_000;

/** An ETag without its quotes, or `undefined` if it could not be sent back in a header. */
export function parseEtag(text: string | undefined): string | undefined {
  return /^(?:W\/)?("?)([ !#-~]{1,256})\1$/.exec(text?.trim() ?? '')?.[2];
}

export function parseCount(text: string | undefined): number | undefined {
  return text !== undefined && /^\d{1,15}$/.test(text) ? Number(text) : undefined;
}

/** Whole seconds, because a listing has milliseconds and a header does not. */
export function parseModified(text: string | undefined): number {
  return Math.floor(Date.parse(text ?? '') / 1000) * 1000 || 0;
}
