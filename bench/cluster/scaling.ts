// How the rate received from peers grows with the cluster, when links are the limit: `npm run bench:cluster`.
import { cpus } from 'node:os';
import { MiB } from '../../agent/units.ts';
import { exitOnInterruption } from '../../demo/interruption.ts';
import { Scratch } from '../../demo/scratch.ts';
import { startNetworkCluster } from '../../test/netns/cluster.ts';
import { readTogether } from '../../test/netns/reader.ts';

/** Low enough for two cores to fill eight such links with room to spare. */
const LINK_RATE = 8 * MiB;
const FILE = { size: 256 * MiB, seed: 3 };
/** Every node can hold the whole file, as when a model is loaded everywhere. */
const CAPACITY_MB = 320;
const SIZES = [2, 4, 8];
/** Of 8 nodes over 2. Full links would give 4. */
const TARGET = 3;

interface Result {
  readonly nodes: number;
  readonly seconds: number;
  readonly rate: number;
  readonly bucketBytes: number;
  readonly cpuBusy: number;
}

function cpuTimes(): { busy: number; all: number } {
  const times = cpus().map((cpu) => cpu.times);
  const busy = times.reduce((sum, { user, nice, sys, irq }) => sum + user + nice + sys + irq, 0);
  return { busy, all: times.reduce((sum, { idle }) => sum + idle, busy) };
}

async function measure(scratch: Scratch, size: number): Promise<Result> {
  const options = Array(size).fill({ g_tier_DadiMemCacheCapacityMB: CAPACITY_MB });
  const { bucket, nodes, warm } = await startNetworkCluster(scratch, options);
  await bucket.put('model', FILE);
  await warm('model');
  await Promise.all(nodes.map(({ host }) => host.throttle(LINK_RATE)));
  await bucket.resetCounts();

  const before = cpuTimes();
  const reports = await readTogether(
    nodes.map(({ dir }) => ({ ...FILE, path: `${dir}/model`, streams: ['sequential'] })),
  );
  const seconds = (Math.max(...reports.map((r) => r.endedAt)) - Math.min(...reports.map((r) => r.startedAt))) / 1000;
  const after = cpuTimes();

  const [error] = reports.flatMap(({ errors }) => errors);
  if (error) throw new Error(error);
  const { bytes: bucketBytes } = await bucket.counts();
  // Each byte starts on one node and must reach all the others. Bytes sent twice, or by the bucket, earn nothing.
  const rate = ((size - 1) * FILE.size - bucketBytes) / seconds;
  return { nodes: size, seconds, rate, bucketBytes, cpuBusy: (after.busy - before.busy) / (after.all - before.all) };
}

exitOnInterruption();
console.log(`Every node reads one warm file of ${FILE.size / MiB} MiB, over links of ${LINK_RATE / MiB} MiB/s.\n`);
console.log('| Nodes | Seconds | From peers, MiB/s | Of the links | From the bucket, MiB | CPUs busy |');
console.log('|---|---|---|---|---|---|');
const rates: number[] = [];
for (const size of SIZES) {
  const scratch = new Scratch();
  const { nodes, seconds, rate, bucketBytes, cpuBusy } = await measure(scratch, size).finally(() => scratch.close());
  const percent = (share: number): string => `${Math.round(100 * share)}%`;
  const cells = [nodes, seconds.toFixed(1), (rate / MiB).toFixed(1), percent(rate / nodes / LINK_RATE)];
  console.log(`| ${[...cells, Math.ceil(bucketBytes / MiB), percent(cpuBusy)].join(' | ')} |`);
  rates.push(rate);
}
const ratio = (rates.at(-1) as number) / (rates[0] as number);
console.log(`\n8 nodes receive ${ratio.toFixed(2)} times as fast as 2. The target is ${TARGET}.`);
if (ratio < TARGET) process.exitCode = 1;
