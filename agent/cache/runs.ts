/** Sorts blocks, and groups those that follow one another, so that one system call or request serves each group. */
export function runsOf<T extends { readonly index: number }>(blocks: readonly T[]): [T, ...T[]][] {
  const runs: [T, ...T[]][] = [];
  for (const block of blocks.toSorted((a, b) => a.index - b.index)) {
    const run = runs.at(-1);
    if (run && run[0].index + run.length === block.index) run.push(block);
    else runs.push([block]);
  }
  return runs;
}
