import { EfcError, type ErrorCode, messageOf } from '../errors.ts';
import { cureForDistrust } from './trust.ts';

export type FailureKind =
  /** Throttled, slow or cut off: the same request is likely to work soon. */
  | 'busy'
  /** No connection, or a reply that is not the bucket's: an outage, or a wrong endpoint. */
  | 'unreachable'
  /** The bucket does not know the credentials, or no longer does. */
  | 'credentials'
  /** The credentials are known and lack the right. */
  | 'forbidden'
  | 'clock'
  | 'final';

/** Why one attempt failed. `kind` decides whether there is another. */
export class Failure extends EfcError {
  readonly kind: FailureKind;

  constructor(kind: FailureKind, message: string, code: ErrorCode = 'UNAVAILABLE') {
    super(code, message);
    this.kind = kind;
  }
}

export function badReply(problem: string): Failure {
  return new Failure(
    'unreachable',
    `The bucket's reply was not usable: ${problem}. Check endpoint=, protocol=, path_style and any proxy on the way.`,
  );
}

export function stalled(host: string): Failure {
  return new Failure('busy', `${host} did not answer in time. Check the network, the firewall and endpoint=.`);
}

export function closedEarly(host: string): Failure {
  return new Failure('busy', `${host} closed the connection early. Check the network and the scheme of endpoint=.`);
}

const CUT_CODES = new Set(['ECONNRESET', 'EPIPE', 'UND_ERR_SOCKET', 'UND_ERR_RES_CONTENT_LENGTH_MISMATCH']);

export function networkFailure(host: string, error: unknown): Failure {
  if (error instanceof Failure) return error;
  const code = (error as NodeJS.ErrnoException).code ?? messageOf(error);
  if (/^UND_ERR_(HEADERS|BODY)_TIMEOUT$/.test(code)) return stalled(host);
  if (CUT_CODES.has(code)) return closedEarly(host);
  // The next attempt goes to the name's other addresses.
  const kind = code === 'UND_ERR_CONNECT_TIMEOUT' ? 'busy' : 'unreachable';
  return new Failure(kind, `Cannot connect to ${host} (${code}). ${cureFor(code)}`);
}

function cureFor(code: string): string {
  if (/^(ENOTFOUND|EAI_)/.test(code))
    return 'The name does not resolve. Check the bucket, the endpoint and DNS, or try path_style.';
  if (/ALTNAME/.test(code)) return 'Its certificate is for another name. Check endpoint=, or try path_style.';
  if (/^CERT_(HAS_EXPIRED|NOT_YET_VALID)/.test(code))
    return "Its certificate is out of date. Renew it, or set this machine's clock.";
  if (/CERT|SIGNATURE|ISSUER|_CA$/.test(code)) return `Its certificate is not trusted. ${cureForDistrust()}`;
  if (/^(ERR_SSL_|EPROTO)/.test(code))
    return 'The TLS handshake failed. If the store speaks plain HTTP, use endpoint=http://HOST:PORT.';
  return 'Check endpoint=, the network and the firewall.';
}
