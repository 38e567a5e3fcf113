// One node holds a file and another, which stores nothing, reads it over a throttled link.
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { PEER_WAIT_MS } from '../../agent/read/fetch-run.ts';
import { KiB, MiB, STRIPE_SIZE } from '../../agent/units.ts';
import { eventually, scratchOf } from '../support/index.ts';
import { startNetworkCluster } from './cluster.ts';
import { STALL_LIMIT_MS, startReader } from './reader.ts';

/** `npm run test:faults` makes it a minute. */
const SATURATED_SECONDS = Number(process.env.SATURATED_SECONDS ?? 12);
const SATURATED_RATE = 4 * MiB;
/** Each test reads a file of its own, of which the reading node can have buffered nothing. */
const FILE = { size: 64 * MiB, seed: 9 };
/** More than the link can carry in the time, or the readers would end up served from buffers. */
const LARGE_FILE = { size: 2 * SATURATED_SECONDS * SATURATED_RATE, seed: 9 };

t.setTimeout((SATURATED_SECONDS + 180) * 1000);
const { bucket, nodes, warm } = await startNetworkCluster(scratchOf(t), [
  { g_tier_DadiMemCacheCapacityMB: 160 + Math.ceil(LARGE_FILE.size / MiB) },
  { g_tier_DadiRootClientType: 2 },
]);
const [holder, user] = nodes;
await bucket.putAll({ 'set/saturated': LARGE_FILE, 'set/cut': FILE, 'set/restored': FILE });
await warm('set');
const read = (name, plan) => startReader({ ...FILE, path: `${user.dir}/set/${name}`, ...plan });
const holderState = async () => (await user.status()).peers[0].state;
const received = async () => (await user.status()).cluster.bytes_received;

t.test('a saturated link is not taken for a dead one', { timeout: 0 }, async (t) => {
  await holder.host.throttle(SATURATED_RATE);
  await bucket.resetCounts();
  const reader = read('saturated', {
    ...LARGE_FILE,
    streams: ['sequential', 'rotated', 'random', 'random'],
    repeats: true,
  });
  await eventually(received);
  const states = new Set();
  const before = await received();
  for (let second = 0; second < SATURATED_SECONDS; second++) {
    await sleep(1000);
    states.add(await holderState());
  }
  const share = ((await received()) - before) / SATURATED_SECONDS / SATURATED_RATE;
  const { errors, delays, longestMs } = await reader.stop();
  t.same(errors, []);
  t.same([...states], ['up']);
  t.ok(share > 0.5, `the link was ${Math.round(100 * share)}% full`);
  t.ok(longestMs <= STALL_LIMIT_MS, `the longest read took ${Math.round(longestMs)} ms`);
  // Now and then a random read lands deep in another stream's long request, and cannot be served in time.
  const overdue = delays.filter(({ ms }) => ms >= PEER_WAIT_MS).length;
  t.ok(overdue <= 2, `${overdue} reads waited long enough to ask the bucket as well`);
  t.ok((await user.tier()).tier_direct_read <= overdue, 'no other read asked it');
  t.ok((await bucket.counts()).bytes <= overdue * STRIPE_SIZE);
});

t.test('a link cut to 100 KiB/s costs one bounded delay', { timeout: 0 }, async (t) => {
  // Read-ahead left from the last test would take the delay in the reader's place.
  await holder.host.unthrottle();
  await eventually(async () => (await received()) === (await sleep(300).then(received)));
  t.equal(await holderState(), 'up');
  await holder.host.throttle(100 * KiB);
  // In random order no read-ahead hides a delay, and each block would take 10 s over the link.
  const reader = read('cut', { streams: ['random'], rate: 12 * MiB });
  using _giveUp = setTimeout(reader.stop, 60_000);
  const { bytes, errors, delays, longestMs } = await reader.done;
  t.same(errors, []);
  t.equal(bytes, FILE.size);
  t.ok(delays.length <= 1, `${delays.length} of ${FILE.size / MiB} reads took over a second`);
  t.ok(longestMs <= STALL_LIMIT_MS, `the longest took ${Math.round(longestMs)} ms`);
  t.ok((await user.tier()).tier_direct_read > 0);
});

t.test('the peer is used again once its link is back', { timeout: 0 }, async (t) => {
  await holder.host.unthrottle();
  const before = await received();
  const reader = read('restored', { streams: ['random'], rate: 12 * MiB, repeats: true });
  await t.resolves(eventually(async () => (await holderState()) === 'up' && (await received()) > before + 8 * MiB));
  t.same((await reader.stop()).errors, []);
});
