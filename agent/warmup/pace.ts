import { setImmediate } from 'node:timers/promises';

/** The thread also answers the kernel, so this is how long a reader may wait behind a long loop. */
const SLICE_MS = 4;

let sliceStart = performance.now();

/** Awaited in a long loop, lets readers in. */
export async function pace(): Promise<void> {
  if (performance.now() - sliceStart < SLICE_MS) return;
  await setImmediate();
  sliceStart = performance.now();
}

/** Like `Promise.all` of a `map`, with at most `width` calls under way. */
export async function mapInParallel<Item, Result>(
  items: readonly Item[],
  width: number,
  work: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  const queue = items.entries();
  const drain = async (): Promise<void> => {
    for (const [index, item] of queue) results[index] = await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(width, items.length) }, drain));
  return results;
}
