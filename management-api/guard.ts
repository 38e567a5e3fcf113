import { hash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { isLoopbackAddress } from './listen.ts';

/** What a route exposes. */
export type Exposure =
  /** Needs no token. */
  | 'public'
  /** May be opened by a link on another site. */
  | 'page'
  | 'reads'
  | 'changes';

export interface Refusal {
  readonly status: 401 | 403;
  readonly message: string;
}

export interface Rules {
  readonly isLoopback: boolean;
  readonly token: string | undefined;
}

/** Why a request to the port may not go on, if so. */
export function refusalOf(headers: IncomingHttpHeaders, exposure: Exposure, rules: Rules): Refusal | undefined {
  // A web page can point a name of its own at 127.0.0.1, and is then of the same origin.
  if (rules.isLoopback && !isLocalHost(headers.host)) {
    return { status: 403, message: 'The Host header names another host. Use 127.0.0.1 or localhost.' };
  }
  if (mayBeCrossSite(headers, exposure)) {
    return { status: 403, message: "A browser's cross-site request is refused. Use curl or efc-cli." };
  }
  if (rules.token !== undefined && exposure !== 'public' && !isSame(tokenOf(headers), rules.token)) {
    return { status: 401, message: "Send the token of server_token_file as 'Authorization: Bearer TOKEN'." };
  }
  return undefined;
}

function isLocalHost(host: string | undefined): boolean {
  // Only HTTP/1.0 may leave it out, and no browser speaks that.
  if (host === undefined) return true;
  const name = host
    .toLowerCase()
    .replace(/:\d*$/, '')
    .replace(/^\[(.*)\]$/, '$1');
  return name === 'localhost' || isLoopbackAddress(name);
}

function mayBeCrossSite(headers: IncomingHttpHeaders, exposure: Exposure): boolean {
  const isForeign = (url: string): boolean => URL.parse(url)?.host !== headers.host?.toLowerCase();
  const site = headers['sec-fetch-site'];
  if (site === 'same-origin' && headers.origin === undefined) return false;
  if (headers.origin !== undefined && isForeign(headers.origin)) return true;
  if (exposure === 'page' && headers.accept?.startsWith('text/html')) return false;
  if (site !== undefined) return site !== 'none' && site !== 'same-origin';
  if (headers.referer !== undefined) return isForeign(headers.referer);
  // Over plain HTTP beyond loopback, a page can make a browser send none of those headers. It cannot drop these two.
  const isBrowser = headers['user-agent']?.startsWith('Mozilla/') === true && headers['accept-language'] !== undefined;
  return exposure === 'changes' && isBrowser && headers.origin === undefined;
}

/** A browser cannot send a bearer token for a page, so it sends it as the password of Basic authentication. */
function tokenOf({ authorization = '' }: IncomingHttpHeaders): string {
  const [, scheme = '', value = ''] = /^(\w+) +(\S.*)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === 'bearer') return value;
  if (scheme.toLowerCase() !== 'basic') return '';
  const pair = Buffer.from(value, 'base64').toString();
  return pair.slice(pair.indexOf(':') + 1);
}

function isSame(given: string, token: string): boolean {
  return timingSafeEqual(hash('sha256', given, 'buffer'), hash('sha256', token, 'buffer'));
}
