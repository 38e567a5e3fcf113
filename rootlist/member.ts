import { hash } from 'node:crypto';

/** One entry of the rootlist. */
export interface Member {
  /** A label for people. Nothing depends on it, so a list may be renumbered. */
  readonly id: string;
  /** A lower-case name or an IP address in its shortest form, without brackets. */
  readonly host: string;
  readonly port: number;
  /** `HOST:PORT` or `[IPv6]:PORT`: the member's identity. */
  readonly address: string;
  readonly zone: string | undefined;
  readonly weight: number;
}

export function formatAddress(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** All that decides which data a member gets. */
export function describePlace({ address, zone, weight }: Member): string {
  return `${address} ${zone ?? ''} ${weight}`;
}

/** Equal for two lists that place data alike, whatever their order, IDs, comments and form. */
export function digestOf(members: readonly Member[]): string {
  return hash('sha256', members.map(describePlace).sort().join('\n')).slice(0, 16);
}
