import { digestOf, type Member } from '../../../rootlist/member.ts';
import { Placement } from '../../../rootlist/placement.ts';

/** Lists are often changed in a few steps, and the data may still sit where the first of them put it. */
const EARLIER_LISTS_KEPT = 3;
/** A newcomer knows no earlier list, and the member that ranks next may be a newcomer too. */
const NEXT_RANKED_FOR_NEWCOMER = 2;

/** The rootlist in force, and those before it. */
export class Membership {
  placement: Placement;
  digest: string;
  #byAddress: ReadonlyMap<string, Member>;
  #earlier: Placement[] = [];

  constructor(members: readonly Member[]) {
    this.placement = new Placement(members);
    this.digest = digestOf(members);
    this.#byAddress = new Map(members.map((member) => [member.address, member]));
  }

  update(members: readonly Member[]): void {
    const next = new Membership(members);
    if (next.digest !== this.digest) this.#earlier = [this.placement, ...this.#earlier].slice(0, EARLIER_LISTS_KEPT);
    this.placement = next.placement;
    this.digest = next.digest;
    this.#byAddress = next.#byAddress;
  }

  get(address: string): Member | undefined {
    return this.#byAddress.get(address);
  }

  /** A member of this list or of a recent one. */
  recall(address: string): Member | undefined {
    const earlier = (): Member[] => this.#earlier.flatMap(({ members }) => members);
    return this.get(address) ?? earlier().find((member) => member.address === address);
  }

  /** Who may hold a stripe that `owner` has to fetch, likeliest first: earlier owners, then its stand-ins. */
  formerHolders(key: string, stripe: number, owner: string): Member[] {
    const nextRanked = this.#earlier.length > 0 ? 1 : NEXT_RANKED_FOR_NEWCOMER;
    const found = [
      ...this.#earlier.flatMap((placement) => placement.rank(key, stripe, 1)),
      ...this.placement.rank(key, stripe, nextRanked + 1),
    ];
    const distinct = new Map(found.map((member) => [member.address, member]));
    distinct.delete(owner);
    return [...distinct.values()];
  }
}
