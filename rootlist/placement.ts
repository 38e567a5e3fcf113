import { hash } from 'node:crypto';
import type { Member } from './member.ts';

/** MurmurHash3's finaliser: each bit of the input flips each bit of the output half of the time. */
function mix(value: number): number {
  const a = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const b = Math.imul(a ^ (a >>> 13), 0xc2b2ae35);
  return b ^ (b >>> 16);
}

/**
 * -ln(u), for the u in (0, 1) that a 32-bit draw stands for. The language lets `Math.log` differ between machines, but
 * not arithmetic. Twelve terms leave an error far below the step between two draws, so the order of draws is kept.
 */
function negativeLog(draw: number): number {
  const halvings = Math.clz32(draw);
  const mantissa = (((draw << halvings) >>> 0) + (draw === 0 ? 2 ** 31 : 0)) / 0x1_0000_0000;
  const z = (1 - mantissa) / (1 + mantissa);
  let series = 0;
  for (let odd = 23; odd > 0; odd -= 2) series = series * z * z + 1 / odd;
  return halvings * Math.LN2 + 2 * z * series;
}

/**
 * Weighted rendezvous hashing. For each stripe every member draws a waiting time, exponential with its weight as the
 * rate, and the shortest comes first. A draw depends only on the member's address, the key and the stripe, so adding
 * or removing a member leaves the order of the others alone. Any change here moves the data of every cluster.
 */
export class Placement {
  readonly members: readonly Member[];
  /** By address, which settles ties whatever the order of the list. */
  readonly #sorted: readonly Member[];
  readonly #seeds: Int32Array;
  readonly #weights: Float64Array;
  readonly #maxWeight: number;

  constructor(members: readonly Member[]) {
    this.members = members;
    this.#sorted = members.toSorted((a, b) => (a.address < b.address ? -1 : 1));
    this.#weights = Float64Array.from(this.#sorted, ({ weight }) => weight);
    this.#maxWeight = this.#weights.reduce((a, b) => Math.max(a, b), 0);
    this.#seeds = Int32Array.from(
      this.#sorted.flatMap(({ address }) => {
        const digest = hash('sha256', address, 'buffer');
        return [digest.readInt32LE(0), digest.readInt32LE(4)];
      }),
    );
  }

  /** The first-ranked member, among those that `accept` takes. It is asked about only a few. */
  owner(key: string, stripe: number, accept?: (member: Member) => boolean): Member | undefined {
    return this.#best(key, stripe, 1, accept)[0];
  }

  /** The first `limit` members for a stripe, owner first. A small limit is much cheaper than the whole order. */
  rank(key: string, stripe: number, limit: number = this.members.length): Member[] {
    return limit > 0 ? this.#best(key, stripe, limit, undefined) : [];
  }

  #best(key: string, stripe: number, limit: number, accept: ((member: Member) => boolean) | undefined): Member[] {
    const digest = hash('sha256', `${stripe}:${key}`, 'buffer');
    const low = digest.readInt32LE(0);
    const high = digest.readInt32LE(4);
    const seeds = this.#seeds;
    const weights = this.#weights;
    const best: { member: Member; time: number }[] = [];
    const keepsAll = limit >= weights.length;
    let cutoff = Number.POSITIVE_INFINITY;
    // -ln(u) > 1 - u, so a draw whose top 30 bits are below this cannot beat the cutoff, and needs no logarithm.
    let hopeless = 0;
    for (let index = 0; index < weights.length; index++) {
      const draw = mix((mix(low ^ (seeds[2 * index] as number)) + (high ^ (seeds[2 * index + 1] as number))) | 0);
      if (draw >>> 2 < hopeless) continue;
      const time = negativeLog(draw >>> 0) / (weights[index] as number);
      const member = this.#sorted[index] as Member;
      if (time >= cutoff || (accept && !accept(member))) continue;
      if (keepsAll) {
        best.push({ member, time });
        continue;
      }
      best.splice(best.findLastIndex((other) => other.time <= time) + 1, 0, { member, time });
      if (best.length > limit) best.pop();
      cutoff = best[limit - 1]?.time ?? cutoff;
      hopeless = Math.max(0, (1 - cutoff * this.#maxWeight) * 2 ** 30 - 1) | 0;
    }
    if (keepsAll) best.sort((a, b) => a.time - b.time);
    return best.map(({ member }) => member);
  }
}
