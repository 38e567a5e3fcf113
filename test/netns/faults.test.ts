// Five nodes keep reading while faults strike. `npm run test:faults` is the long run; FAULT_SEED picks another one.
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { eventually, scratchOf } from '../support/index.ts';
import { startNetworkCluster } from './cluster.ts';
import { planFaults } from './fault-plan.ts';
import { STALL_LIMIT_MS, startReader } from './reader.ts';

const SEED = Number(process.env.FAULT_SEED ?? 1);
const ROUNDS = Number(process.env.FAULT_ROUNDS ?? 2);
if (!Number.isInteger(SEED) || !Number.isInteger(ROUNDS) || ROUNDS < 2) {
  throw new Error('FAULT_SEED must be a whole number, and FAULT_ROUNDS one of 2 or more.');
}
const NODES = 5;
/** The file fits the cluster but is far too large for one node, so readers never stop needing peers. */
const CAPACITY_MB = 96;
const FILE = { size: 240 * MiB + 12_345, seed: 5 };
/** For each of a node's two streams. Low, so that the test costs little CPU. */
const READ_RATE = 3 * MiB;
const RECOVERY_MS = 60_000;

t.setTimeout((ROUNDS + 4) * 60_000);

t.test(`seed ${SEED}: ${ROUNDS} rounds of faults`, { timeout: 0 }, async (t) => {
  const options = Array(NODES).fill({ g_tier_DadiMemCacheCapacityMB: CAPACITY_MB, prefetch_mb: 32 });
  const { bucket, nodes, list, warm } = await startNetworkCluster(scratchOf(t), options);
  await bucket.put('data', FILE);
  await warm('data');

  const reports = [];
  const readers = new Map();
  const startReading = (node) => {
    const plan = { ...FILE, path: `${node.dir}/data`, streams: ['rotated', 'random'], rate: READ_RATE, repeats: true };
    readers.set(node, startReader({ ...plan, orderSeed: `${SEED}:${node.address}:${reports.length}` }));
  };
  const stopReading = async (node) => {
    const reader = readers.get(node);
    readers.delete(node);
    reports.push({ node: node.address, ...(await reader.stop()) });
  };
  const listed = new Set(nodes.map(({ address }) => address));
  let listing = Promise.resolve();
  const relist = () => (listing = listing.then(() => list([...listed])));

  // Each starts a fault and returns its cure. A machine that is dead or frozen has no readers of its own.
  const strike = {
    async kill(node) {
      await stopReading(node);
      await node.kill();
      return () => node.mount().then(() => startReading(node));
    },
    async freeze(node) {
      await stopReading(node);
      const thaw = node.freeze();
      return () => {
        thaw();
        startReading(node);
      };
    },
    async crash(node) {
      await node.crash();
      return () => eventually(() => node.status());
    },
    async partition({ host }) {
      await host.partition();
      return () => host.rejoin();
    },
    async throttle({ host }, rate) {
      await host.throttle(rate);
      return () => host.unthrottle();
    },
    async unlist({ address }) {
      listed.delete(address);
      await relist();
      return () => {
        listed.add(address);
        return relist();
      };
    },
  };
  const suffer = async ({ kind, node, afterMs, forMs, rate }) => {
    await sleep(afterMs);
    const cure = await strike[kind](nodes[node], rate);
    await sleep(forMs);
    await cure();
  };
  const describe = ({ kind, node, afterMs, forMs, rate }) =>
    `${kind} ${nodes[node].host.peerIp}${kind === 'throttle' ? ` to ${rate / KiB} KiB/s` : ''} at +${afterMs} for ${forMs} ms`;
  const statuses = () => Promise.all(nodes.map((node) => node.status()));
  const everyLinkIsUsed = async () => {
    const before = await statuses();
    await eventually(
      async () =>
        (await statuses()).every(
          ({ cluster, peers }, n) =>
            cluster.bytes_received > before[n].cluster.bytes_received &&
            cluster.bytes_sent > before[n].cluster.bytes_sent &&
            peers.length === NODES &&
            peers.every(({ state }) => state === 'up' || state === 'self'),
        ),
      RECOVERY_MS,
    ).catch(async (error) => {
      for (const { cluster, peers } of await statuses()) t.comment(JSON.stringify({ cluster, peers }));
      throw error;
    });
  };

  const begun = Date.now();
  const clock = (time = Date.now()) => `${((time - begun) / 1000).toFixed(1)} s`;
  await bucket.resetCounts();
  nodes.forEach(startReading);
  try {
    await everyLinkIsUsed();
    for (const faults of planFaults(SEED, ROUNDS, NODES)) {
      t.comment(`${clock()}: ${faults.map(describe).join('; ')}`);
      const suffering = faults.map(suffer);
      await Promise.allSettled(suffering);
      await Promise.all(suffering);
      const curedAt = Date.now();
      await t.resolves(everyLinkIsUsed(), 'every node then uses every other again');
      t.comment(`recovered in ${Date.now() - curedAt} ms`);
    }
  } finally {
    await Promise.all([...readers.keys()].map(stopReading));
  }

  const delays = reports.flatMap(({ node, delays }) => delays.map((delay) => ({ node, ...delay })));
  for (const { node, startedAt, ms } of delays.sort((a, b) => b.ms - a.ms).slice(0, 5)) {
    t.comment(`${node} waited ${Math.round(ms)} ms from ${clock(startedAt)}`);
  }
  const longest = Math.round(Math.max(...reports.map(({ longestMs }) => longestMs)));
  const read = reports.reduce((sum, { bytes }) => sum + bytes, 0);
  const { bytes: refetched } = await bucket.counts();
  const mib = (bytes) => `${Math.round(bytes / MiB)} MiB`;
  t.comment(`${clock()}: ${mib(read)} verified, ${mib(refetched)} from the bucket, ${delays.length} waits over 1 s`);
  t.same(
    reports.flatMap(({ errors }) => errors),
    [],
    'no read failed or gave a wrong byte',
  );
  t.ok(longest <= STALL_LIMIT_MS, `the longest stall was ${longest} ms`);
  t.ok(read > FILE.size, 'the readers made headway');
});
