import { hash } from 'node:crypto';

/** Like `Math.random`, but the same sequence for the same seed. */
export function seededRandom(seed: number | string): () => number {
  let drawn = 0;
  return () => hash('sha256', `${seed}:${drawn++}`, 'buffer').readUInt32LE(0) / 2 ** 32;
}

export function shuffled<Item>(items: readonly Item[], random: () => number): Item[] {
  return items
    .map((item) => ({ item, order: random() }))
    .sort((a, b) => a.order - b.order)
    .map(({ item }) => item);
}
