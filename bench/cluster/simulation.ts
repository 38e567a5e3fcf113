// A SIMULATION of clusters too large to run: `npm run bench:simulation`. docs/scaling.md states what it assumes.
import { GiB, MiB } from '../../agent/units.ts';
import { DEFAULT_MODEL, GBIT } from './simulation/model.ts';
import { measureOwnership, type Scenario, simulateLoad } from './simulation/simulate.ts';

/** The test suite's run: one small object. */
const QUICK = process.argv.includes('--quick');
const SMALL = 10;
const LARGE = 1000;
/** How much longer the large cluster may take. */
const TARGET = 3;
/** A small cluster's time depends on how its stripes happen to fall, so it takes the median of several objects. */
const SMALL_SEEDS = [1, 2, 3, 4, 5];
const LARGE_SEEDS = [1];
/** 800 GiB: a hundred stripes for each node of the large cluster. */
const OWNERSHIP_STRIPES = 100 * LARGE;

const QUICK_CASES = [{ size: 96 * MiB, warm: false, gbit: 1 }];
const CASES = [
  { size: GiB, warm: false, gbit: 1 },
  { size: GiB, warm: true, gbit: 10 },
  { size: 256 * MiB, warm: true, gbit: 1 },
  { size: 256 * MiB, warm: false, gbit: 10 },
];

function row(...cells: (string | number)[]): void {
  console.log(`| ${cells.map((cell) => (typeof cell === 'number' ? cell.toFixed(2) : cell)).join(' | ')} |`);
}

function heading(...cells: string[]): void {
  console.log();
  row(...cells);
  console.log(`|${'---|'.repeat(cells.length)}`);
}

async function summarise(scenario: Omit<Scenario, 'seed'>): Promise<{ seconds: number; bucket: number; sent: number }> {
  const seeds = scenario.nodes === SMALL ? SMALL_SEEDS : LARGE_SEEDS;
  const loads = [];
  for (const seed of seeds) loads.push(await simulateLoad({ ...scenario, seed }));
  return {
    seconds: loads.map(({ seconds }) => seconds).sort((a, b) => a - b)[seeds.length >> 1] as number,
    bucket: Math.max(...loads.map(({ bucketBytes }) => bucketBytes)) / scenario.size,
    sent: Math.max(...loads.map(({ mostSent }) => mostSent)) / scenario.size,
  };
}

console.log("SIMULATION: the agent's placement, routing and redirect code, on modelled links and in simulated time.");
const misses: string[] = [];

heading('Nodes', 'Smallest share', 'Largest share', 'Variance over fair dice', 'Chance allows');
for (const nodes of [SMALL, LARGE]) {
  const { least, most, dispersion } = measureOwnership(nodes, OWNERSHIP_STRIPES);
  const allowed = 1 + 3 * Math.sqrt(2 / (nodes - 1));
  row(String(nodes), least, most, dispersion, `up to ${allowed.toFixed(2)}`);
  if (dispersion > allowed) misses.push(`ownership is uneven on ${nodes} nodes`);
}

heading('Object', 'Link', '10 nodes, s', '1,000 nodes, s', 'Ratio', 'Bucket sent, copies', 'Busiest node sent, copies');
for (const { size, warm, gbit } of QUICK ? QUICK_CASES : CASES) {
  const model = { ...DEFAULT_MODEL, linkRate: gbit * GBIT };
  const small = await summarise({ nodes: SMALL, size, warm, model });
  const large = await summarise({ nodes: LARGE, size, warm, model });
  const object = `${size / MiB} MiB, ${warm ? 'warm' : 'cold'}`;
  const ratio = large.seconds / small.seconds;
  const bucket = Math.max(small.bucket, large.bucket);
  row(object, `${gbit} Gbit/s`, small.seconds, large.seconds, ratio, bucket, large.sent);
  if (ratio > TARGET) misses.push(`${object} at ${gbit} Gbit/s takes over ${TARGET} times as long`);
  if (bucket !== 1) misses.push(`the bucket did not send ${object} exactly once`);
}

console.log(misses.length > 0 ? `\nMissed: ${misses.join('; ')}.` : '\nEvery target is met.');
if (misses.length > 0) process.exitCode = 1;
