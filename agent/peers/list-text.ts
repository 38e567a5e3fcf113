import type { Member } from '../../rootlist/member.ts';
import { parseRootlist } from '../../rootlist/parse.ts';
import { KiB } from '../units.ts';
import { EARLIER_LISTS_KEPT, type Membership } from './routing/membership.ts';

/** Half of a welcome, and room for a list of several thousand nodes. */
const MAX_HANDED_ON = 128 * KiB;

export function formatRootlist(members: readonly Member[]): string {
  const line = ({ address, zone, weight }: Member, index: number): string =>
    `${index + 1}:${address}${zone === undefined ? '' : ` zone=${zone}`}${weight === 1 ? '' : ` weight=${weight}`}\n`;
  return members.map(line).join('');
}

/** The lists under which this node's cluster placed data before it got the list with `digest`, newest first. */
export function listsBefore(membership: Membership, digest: string): string[] {
  const placements = digest === membership.digest ? membership.earlier : [membership.placement, ...membership.earlier];
  const lists: string[] = [];
  let size = 0;
  for (const { members } of placements.slice(0, EARLIER_LISTS_KEPT)) {
    const text = formatRootlist(members);
    size += text.length;
    if (size > MAX_HANDED_ON) break;
    lists.push(text);
  }
  return lists;
}

/** Throws if a list is not valid. */
export function inheritLists(membership: Membership, lists: readonly string[]): void {
  membership.inherit(lists.map(parseRootlist));
}
