import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { canonicalIp, refuse } from './entry.ts';
import type { Member } from './member.ts';

/** Outlasts the system's 5 s before it asks again, or asks a second name server. */
const LOOKUP_MS = 6500;
/** Look-ups occupy libuv's threads, which file I/O needs too. */
const PARALLEL_LOOKUPS = 2;
/** A mount waits for this, so a long list of dead names must end in an error in good time. */
const ALL_LOOKUPS_MS = 20_000;
/** How many addresses a message lists. */
const SHOWN = 4;

export interface Self {
  readonly member: Member;
  /** The address to listen on. */
  readonly ip: string;
}

/** A host's IP addresses, or none if it does not resolve in time. */
async function resolveHost(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  const { promise, resolve } = Promise.withResolvers<string[]>();
  using _deadline = setTimeout(resolve, LOOKUP_MS, []);
  lookup(host, { all: true, order: 'ipv4first' }).then(
    (found) => resolve(found.map(({ address }) => canonicalIp(address))),
    () => resolve([]),
  );
  return await promise;
}

async function resolveAll(members: readonly Member[]): Promise<Map<string, string[]>> {
  const hosts = new Set(members.map(({ host }) => host)).values();
  const ips = new Map<string, string[]>();
  const deadline = performance.now() + ALL_LOOKUPS_MS;
  const work = async (): Promise<void> => {
    for (const host of hosts) ips.set(host, isIP(host) || performance.now() < deadline ? await resolveHost(host) : []);
  };
  await Promise.all(Array.from({ length: PARALLEL_LOOKUPS }, work));
  return ips;
}

function some(items: readonly string[]): string {
  return items.slice(0, SHOWN).join(', ') + (items.length > SHOWN ? ` and ${items.length - SHOWN} more` : '');
}

/** The one entry with an address of this machine and the node's P2P port. */
export async function findSelf(members: readonly Member[], port: number): Promise<Self> {
  const own = Object.values(networkInterfaces()).flatMap((list = []) => list.map(({ address }) => address));
  const ips = await resolveAll(members.filter((member) => member.port === port || isIP(member.host)));
  const local = members.flatMap((member): Self[] => {
    const found = ips.get(member.host) ?? [];
    // Linux answers on all of 127/8, though it lists only 127.0.0.1.
    const ip = found.find((ip) => own.includes(ip)) ?? found.find((ip) => ip.startsWith('127.'));
    return ip ? [{ member, ip }] : [];
  });
  const addresses = (list: Self[]): string => some(list.map(({ member }) => member.address));
  const matches = local.filter(({ member }) => member.port === port);
  if (matches.length > 1) {
    refuse(`Several rootlist entries are this node: ${addresses(matches)}. Give each node on a machine its own port.`);
  }
  if (matches[0]) return matches[0];
  const unresolved = [...ips].filter(([, found]) => found.length === 0).map(([host]) => host);
  const clues = [
    local.length > 0 ? `; this machine is listed as ${addresses(local)}` : '',
    unresolved.length > 0 ? `; ${some(unresolved)} did not resolve` : '',
  ].join('');
  refuse(
    `This node is not in the rootlist: no entry has port ${port} and one of its addresses (${some(own)})${clues}. ` +
      'Add it, correct g_tier_DadiP2PPort, or set g_tier_DadiRootClientType=2 to use the cluster without joining it.',
  );
}
