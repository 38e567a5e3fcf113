import { isIPv4, isIPv6, SocketAddress } from 'node:net';
import { EfcError } from '../agent/errors.ts';
import { formatAddress, type Member } from './member.ts';

/** Room for the longest DNS name, an ID and both attributes. */
const MAX_ENTRY_LENGTH = 512;
/** Wide enough for a weight to be a capacity in any unit from TiB to MiB. */
const MIN_WEIGHT = 0.001;
const MAX_WEIGHT = 1_000_000_000;
const LABEL = /^[\p{L}\p{N}_.-]{1,64}$/u;
const DNS_LABEL = /^(?!-)[a-z0-9_-]{1,63}(?<!-)$/;
const FORM = 'Write ID:IP:PORT, as in 1:10.0.0.1:17980';

export function refuse(message: string): never {
  throw new EfcError('BAD_INPUT', message);
}

/** The file's text as a short quotation that is safe in a terminal. */
function quote(text: string): string {
  const shown = text.length > 48 ? `${text.slice(0, 48)}...` : text;
  return `"${shown.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '?')}"`;
}

/** Gives each IP address one spelling, because placement hashes the spelling. */
export function canonicalIp(ip: string): string {
  if (!isIPv6(ip)) return ip;
  return new SocketAddress({ address: ip, family: 'ipv6' }).address.replace(/^::ffff:(?=.*\.)/, '');
}

function parseHost(text: string): string {
  if (text.startsWith('[')) {
    const ip = text.slice(1, -1);
    if (!isIPv6(ip)) refuse(`${quote(text)} is not an IPv6 address. Write it as in [fd00::1].`);
    if (ip.includes('%'))
      refuse(`${quote(text)} names an interface of one machine. Use an address that all can reach.`);
    return canonicalIp(ip);
  }
  if (isIPv4(text)) return text;
  const name = text.toLowerCase().replace(/\.$/, '');
  if (/(^|\.)\d+$/.test(name)) {
    refuse(`${quote(text)} is not an IP address. Write four numbers from 0 to 255, with no leading zeros.`);
  }
  if (name.length > 253 || !name.split('.').every((label) => DNS_LABEL.test(label))) {
    refuse(`${quote(text)} is neither an IP address nor a host name. ${FORM}.`);
  }
  return name;
}

function parseAttributes(words: readonly string[]): Pick<Member, 'zone' | 'weight'> {
  const values = new Map<string, string>();
  for (const word of words) {
    const [, name, value = ''] = /^(zone|weight)=(.*)$/.exec(word.toLowerCase()) ?? [];
    if (!name) refuse(`${quote(word)} is unknown. Only zone=NAME and weight=N may follow; start a comment with #.`);
    if (values.has(name)) refuse(`${name}= is given twice. Keep one.`);
    values.set(name, value);
  }
  const zone = values.get('zone');
  if (zone !== undefined && !LABEL.test(zone)) {
    refuse(`the zone ${quote(zone)} is not valid. Use 1 to 64 letters, digits, dots, hyphens and underscores.`);
  }
  const weightText = values.get('weight') ?? '1';
  const weight = Number(weightText);
  if (!/^(\d+|\d*\.\d+)$/.test(weightText) || weight < MIN_WEIGHT || weight > MAX_WEIGHT) {
    refuse(`the weight ${quote(weightText)} is not valid. Use a number from ${MIN_WEIGHT} to ${MAX_WEIGHT}.`);
  }
  return { zone, weight };
}

/** Parses `ID:HOST:PORT [zone=NAME] [weight=N]`. Given an `impliedId`, the text has no ID of its own. */
export function parseEntry(text: string, impliedId?: string): Member {
  if (text.length > MAX_ENTRY_LENGTH) refuse(`the entry is longer than ${MAX_ENTRY_LENGTH} characters. ${FORM}.`);
  // NFKC turns the full-width colons and digits of East Asian keyboards into ASCII.
  const tidy = text.normalize('NFKC').replace(/\s*([:=])\s*/g, '$1');
  const [head = '', ...words] = tidy.trim().split(/\s+/);
  const fields = impliedId === undefined ? head : `${impliedId}:${head}`;
  // A credential file named by mistake gets this far, so neither the whole entry nor its last field is ever quoted.
  const [, id, hostText, portText] = /^([^:[]+):(\[[^\]]*\]|[^:[]+):([^:]*)$/.exec(fields) ?? [];
  if (id === undefined || hostText === undefined || portText === undefined) {
    const form = impliedId === undefined ? FORM : 'Write IP:PORT, as in 10.0.0.1:17980';
    refuse(`this is not an entry. ${form}, with brackets around an IPv6 address.`);
  }
  if (!LABEL.test(id)) refuse(`the ID ${quote(id)} is not valid. Use a number, or a word of up to 64 characters.`);
  const host = parseHost(hostText);
  if (host === '0.0.0.0' || host === '::') refuse(`${quote(hostText)} cannot be dialled. Use the node's own address.`);
  const port = Number(portText);
  if (!/^\d+$/.test(portText) || port < 1 || port > 65535) {
    refuse(`the port is not valid. Use the node's g_tier_DadiP2PPort, from 1 to 65535.`);
  }
  return { id, host, port, address: formatAddress(host, port), ...parseAttributes(words) };
}
