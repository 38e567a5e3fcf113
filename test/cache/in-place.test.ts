import { open, rm, truncate } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB, STRIPE_SIZE } from '../../agent/units.ts';
import { passthroughOpens } from '../namespace/support.ts';
import {
  cluster,
  dropPages,
  efcCli,
  eventually,
  fileMatchesSeed,
  killServer,
  mount,
  runOrThrow,
  startBucket,
} from '../support/index.ts';
import { evict, warm, warmup } from '../warmup/support.ts';
import { allocatedBytes, dataFiles, isLeased, tierOf } from './local-cache.ts';

const CONTENT = { size: 44 * MiB + 7, seed: 1 };
const STORED_BYTES = 44 * MiB + 4 * KiB;
const FIRST_WINDOW = 32 * MiB;
/** The first window without its last stripe, whose requests are long enough to be fetched in place. */
const ARRIVED_BYTES = 24 * MiB;
const OPTIONS = { prefetch_mb: 48, g_tier_DadiMemCacheCapacityMB: 128 };

const bucket = await startBucket(t);
await bucket.put('model', CONTENT);
const usual = await mount(t, bucket, OPTIONS);

t.beforeEach(async () => {
  await bucket.clearFaults();
  await evict(usual, '');
  await dropPages(usual.path('model'));
  await bucket.resetCounts();
});

/** Resolves while slow requests write to the cache file. Only those hold a lease on a file that is not whole. */
async function midFetch(node, work = () => readsRight(node)) {
  await bucket.fault({ operation: 'get', rate: 12 * MiB });
  const { path } = await tierOf(node);
  const outcome = work();
  const cacheFile = await eventually(() => allocatedBytes(path) >= 16 * MiB && dataFiles(path).find(isLeased));
  await bucket.clearFaults();
  return { cacheFile, outcome };
}

function readBlock(index) {
  return runOrThrow('dd', [
    `if=${usual.path('model')}`,
    'of=/dev/null',
    'bs=1M',
    'count=1',
    `skip=${index}`,
    'iflag=direct',
  ]);
}

/** Stalls the last stripe of a first window, for which no reader will come back. Gives the tier's path. */
async function stalledReadAhead() {
  await bucket.fault({ operation: 'get', fromByte: ARRIVED_BYTES, hang: true });
  const { path } = await tierOf(usual);
  return eventually(async () => {
    await readBlock(0);
    if (await eventually(() => allocatedBytes(path) === FIRST_WINDOW, 5000).catch(() => false)) return path;
    // A busy machine may not map the file in time, and the stripe then goes to plain memory.
    await killServer(usual);
    await evict(usual, '');
  });
}

async function writeWrongBytes(cacheFile, start, end) {
  await using file = await open(cacheFile, 'r+');
  for (let at = start + 12345; at < end; at += MiB) await file.write('wrong', at);
}

async function readsRight(node) {
  await dropPages(node.path('model'));
  return fileMatchesSeed(node.path('model'), CONTENT);
}

/** On a busy machine, a slow request may be raced for a block. A window that was fetched again costs far more. */
async function fetchedOnce(bytes) {
  const surplus = (await bucket.counts()).bytes - bytes;
  return surplus >= 0 && surplus < STRIPE_SIZE;
}

function takesWhatItCounts(node) {
  return eventually(async () => {
    const { path, used_bytes } = await tierOf(node);
    return allocatedBytes(path) === used_bytes;
  });
}

t.test('a file that was fetched in place goes to the kernel at its next open', async (t) => {
  t.ok(await (await midFetch(usual)).outcome);
  await eventually(async () => (await tierOf(usual)).used_bytes === STORED_BYTES);
  await t.resolves(takesWhatItCounts(usual));
  const before = await passthroughOpens(usual);
  await t.resolves(eventually(async () => (await readsRight(usual)) && (await passthroughOpens(usual)) > before));
  t.ok(await fetchedOnce(CONTENT.size));
});

const UPSETS = {
  'is overwritten': (cacheFile) => writeWrongBytes(cacheFile, 0, CONTENT.size),
  'is cut short': (cacheFile) => truncate(cacheFile, 3 * MiB + 100),
  'is deleted': (cacheFile) => rm(cacheFile),
  'is evicted': (_, node) => evict(node, ''),
};

for (const [name, upset] of Object.entries(UPSETS)) {
  t.test(`a cache file that ${name} during its fetch gives right bytes`, async (t) => {
    const node = await mount(t, bucket, OPTIONS);
    const pids = node.pids();
    const { cacheFile, outcome } = await midFetch(node);
    await upset(cacheFile, node);
    t.ok(await outcome);
    t.ok(await readsRight(node));
    t.same(node.pids(), pids, 'no missing page was touched');
    await t.resolves(eventually(async () => !(await tierOf(node)).problem));
  });
}

t.test('a program that keeps opening the cache file costs one more fetch at most', async (t) => {
  const node = await mount(t, bucket, OPTIONS);
  const { cacheFile, outcome } = await midFetch(node);
  await bucket.fault({ operation: 'get', rate: 24 * MiB });
  let isDone = false;
  const reading = outcome.finally(() => {
    isDone = true;
  });
  while (!isDone) await runOrThrow('head', ['-c1', cacheFile]);
  t.ok(await reading);
  t.ok((await bucket.counts()).bytes <= CONTENT.size + OPTIONS.prefetch_mb * MiB);
  await t.resolves(takesWhatItCounts(node));
});

t.test('a damaged block leaves the fetches of other blocks alone', async (t) => {
  await readBlock(15);
  const { path, damaged_blocks } = await tierOf(usual);
  await eventually(() => allocatedBytes(path) > 0);
  const [cacheFile] = dataFiles(path);
  await writeWrongBytes(cacheFile, 15 * MiB, 16 * MiB);
  await stalledReadAhead();
  await readBlock(15);
  t.equal((await tierOf(usual)).damaged_blocks, damaged_blocks + 1);
  await t.resolves(eventually(() => allocatedBytes(path) === FIRST_WINDOW && isLeased(cacheFile), 5000));
  await bucket.clearFaults();
  await bucket.goOffline();
  await bucket.goOnline();
  t.ok(await readsRight(usual));
});

t.test('requests that fail give their room back', async (t) => {
  const path = await stalledReadAhead();
  await bucket.goOffline();
  await bucket.clearFaults();
  await bucket.fault({ operation: 'get', status: 403, code: 'AccessDenied' });
  await bucket.goOnline();
  await t.resolves(eventually(() => !dataFiles(path).some(isLeased), 10_000));
  await t.resolves(eventually(() => allocatedBytes(path) < FIRST_WINDOW));
  await t.resolves(takesWhatItCounts(usual));
  await bucket.clearFaults();
  t.ok(await readsRight(usual));
});

t.test('requests that are cut go on in the same place', async (t) => {
  await bucket.fault({ operation: 'get', cut: true, count: 5 });
  t.ok(await fileMatchesSeed(usual.path('model'), CONTENT));
  t.ok(await readsRight(usual));
  await t.resolves(takesWhatItCounts(usual));
});

t.test('a fetch outlives its serving process', async (t) => {
  for (const replace of [() => efcCli(['restart', usual.dir]), () => killServer(usual)]) {
    await evict(usual, '');
    await dropPages(usual.path('model'));
    const { outcome } = await midFetch(usual);
    await replace();
    t.ok(await outcome);
    t.ok(await readsRight(usual));
    await t.resolves(takesWhatItCounts(usual));
  }
});

t.test('what a killed process had not recorded is freed', async (t) => {
  const path = await stalledReadAhead();
  // Long enough for the requests that ended to be recorded.
  await sleep(200);
  await killServer(usual);
  await t.resolves(eventually(() => allocatedBytes(path) < FIRST_WINDOW));
  await t.resolves(takesWhatItCounts(usual));
  t.ok(allocatedBytes(path) > 0, 'recorded blocks stay');
  await bucket.clearFaults();
  t.ok(await readsRight(usual));
});

t.test('a restart keeps the recorded part of a file', async (t) => {
  const path = await stalledReadAhead();
  await efcCli(['restart', usual.dir]);
  await t.resolves(eventually(() => allocatedBytes(path) < FIRST_WINDOW));
  await t.resolves(takesWhatItCounts(usual));
  // On a busy machine, not all that had arrived was stored.
  const kept = allocatedBytes(path);
  t.ok(kept > 0);
  await bucket.clearFaults();
  await bucket.resetCounts();
  t.ok(await readsRight(usual));
  t.ok(await fetchedOnce(CONTENT.size - kept));
});

t.test('a warm-up joins a fetch', async (t) => {
  const { outcome } = await midFetch(usual);
  t.match(await warm(usual, 'model'), { Status: 'completed' });
  t.ok(await outcome);
  t.ok(await fetchedOnce(CONTENT.size));
});

t.test('a warm-up outlasts a program that opens its cache file', async (t) => {
  const node = await mount(t, bucket, OPTIONS);
  const { cacheFile, outcome } = await midFetch(node, () => warm(node, 'model'));
  await runOrThrow('head', ['-c1', cacheFile]);
  t.match(await outcome, { Status: 'completed' });
  t.ok(await fileMatchesSeed(cacheFile, CONTENT));
});

t.test('a tier that is turned off during a fetch keeps no memory', async (t) => {
  const node = await mount(t, bucket, OPTIONS);
  const { path } = await tierOf(node);
  await bucket.fault({ operation: 'get', hang: true });
  await warmup(node, 'load', 'model');
  await eventually(() => allocatedBytes(path) > 0);
  t.match(await efcCli(['update', node.dir, '-o', 'g_tier_DadiMemCacheCapacityMB=0']), { code: 0 });
  t.same(dataFiles(path), []);
});

t.test("a peer and the owner's disk get the bytes that are fetched in place", async (t) => {
  const [owner] = (await cluster(t, bucket, 1, { ...OPTIONS, g_tier_DadiDiskCacheCapacityMB: 64 })).nodes;
  const asUser = { g_tier_DadiAddr: owner.options.g_tier_DadiAddr, g_tier_DadiRootClientType: 2 };
  const user = await mount(t, bucket, { ...OPTIONS, ...asUser });
  t.ok(await (await midFetch(owner, () => readsRight(user))).outcome);
  t.ok(await readsRight(user));
  const [memory, disk] = (await owner.get('/v1/status')).tiers;
  await eventually(() => allocatedBytes(disk.path) >= CONTENT.size);
  for (const { path } of [memory, disk]) t.ok(await fileMatchesSeed(dataFiles(path)[0], CONTENT), path);
  t.ok(await fetchedOnce(CONTENT.size));
});

t.test('a file larger than the tier is fetched once, within the capacity', async (t) => {
  const content = { size: 160 * MiB, seed: 2 };
  await bucket.put('large', content);
  const { path, capacity_bytes } = await tierOf(usual);
  let most = 0;
  const timer = setInterval(() => {
    most = Math.max(most, allocatedBytes(path));
  }, 2);
  t.teardown(() => clearInterval(timer));
  t.ok(await fileMatchesSeed(usual.path('large'), content));
  t.ok(most > capacity_bytes / 2 && most <= capacity_bytes, `${most}`);
  t.ok(await fetchedOnce(content.size));
});
