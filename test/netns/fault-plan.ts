import { KiB } from '../../agent/units.ts';
import { seededRandom, shuffled } from './random.ts';
import { STALL_LIMIT_MS } from './reader.ts';

export const FAULT_KINDS = ['kill', 'freeze', 'partition', 'throttle', 'unlist', 'crash'] as const;

export interface Fault {
  readonly kind: (typeof FAULT_KINDS)[number];
  readonly node: number;
  /** From the start of its round. */
  readonly afterMs: number;
  readonly forMs: number;
  /** Of a throttled link, in bytes a second. */
  readonly rate: number;
}

/** A fault must outlast the stall limit, or a reader that merely waited for its end would pass. */
const LONG_ENOUGH_MS = STALL_LIMIT_MS + 1500;
const MAX_AT_ONCE = 3;
/** From useless to merely too slow. Those between are the hardest, as the peer seems to work. */
const RATES = [100 * KiB, 500 * KiB, 1024 * KiB, 2048 * KiB, 4096 * KiB];

/**
 * Rounds of faults that overlap, each on a node of its own. The first two rounds hold every kind once. Later ones
 * also have brief faults, which end while peers are still reacting, and ones that outlast several back-offs.
 */
export function planFaults(seed: number, rounds: number, nodeCount: number): Fault[][] {
  const random = seededRandom(seed);
  const everyKind = shuffled(FAULT_KINDS, random);
  const nodes = Array.from({ length: nodeCount }, (_, index) => index);
  return Array.from({ length: rounds }, (_, round) => {
    const opening = everyKind.splice(0, MAX_AT_ONCE);
    const kinds = opening.length > 0 ? opening : drawKinds(random);
    const victims = shuffled(nodes, random);
    return kinds.map((kind, index) => ({
      kind,
      node: victims[index] as number,
      afterMs: Math.round(random() * (round < 2 ? 1000 : 5000)),
      forMs: round < 2 ? LONG_ENOUGH_MS : Math.round(500 + random() * 2 * LONG_ENOUGH_MS),
      rate: RATES[Math.floor(random() * RATES.length)] as number,
    }));
  });
}

function drawKinds(random: () => number): Fault['kind'][] {
  const count = 1 + Math.floor(random() * MAX_AT_ONCE);
  return shuffled([...FAULT_KINDS, ...FAULT_KINDS], random).slice(0, count);
}
