import { digestOf, type Member } from '../../../rootlist/member.ts';
import { Placement } from '../../../rootlist/placement.ts';

/** Lists are often changed in a few steps, and the data may still sit where the first of them put it. */
export const EARLIER_LISTS_KEPT = 3;
/** They stood in while the owner was down, or took the warm-up that it had no room for. */
export const NEXT_RANKED = 2;

/** The rootlist in force, and those before it. */
export class Membership {
  placement: Placement;
  addresses: readonly string[];
  digest: string;
  /** Newest first. */
  earlier: readonly Placement[] = [];
  #byAddress: ReadonlyMap<string, Member>;

  constructor(members: readonly Member[]) {
    this.placement = new Placement(members);
    this.addresses = members.map(({ address }) => address);
    this.digest = digestOf(members);
    this.#byAddress = new Map(members.map((member) => [member.address, member]));
  }

  update(members: readonly Member[]): void {
    const next = new Membership(members);
    if (next.digest !== this.digest) this.earlier = [this.placement, ...this.earlier].slice(0, EARLIER_LISTS_KEPT);
    this.placement = next.placement;
    this.addresses = next.addresses;
    this.digest = next.digest;
    this.#byAddress = next.#byAddress;
  }

  /** A node that has seen no change itself takes a peer's word for the lists before this one. */
  inherit(lists: readonly (readonly Member[])[]): void {
    if (this.earlier.length > 0) return;
    this.earlier = lists.filter((list) => digestOf(list) !== this.digest).map((list) => new Placement(list));
  }

  get(address: string): Member | undefined {
    return this.#byAddress.get(address);
  }

  /** A member of this list or of a recent one. */
  recall(address: string): Member | undefined {
    const earlier = (): Member[] => this.earlier.flatMap(({ members }) => members);
    return this.get(address) ?? earlier().find((member) => member.address === address);
  }

  /** Who may hold a stripe that its owner lacks, likeliest first. One may come twice. */
  formerHolders(key: string, stripe: number): Member[] {
    return [
      ...this.earlier.flatMap((placement) => placement.rank(key, stripe, 1)),
      ...this.placement.rank(key, stripe, 1 + NEXT_RANKED),
    ];
  }
}
