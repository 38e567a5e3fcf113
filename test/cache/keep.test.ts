import { ok } from 'node:assert';
import { writeFile } from 'node:fs/promises';
import fc from 'fast-check';
import t from 'tap';
import { RecentUses } from '../../agent/cache/recent-uses.ts';
import { MiB } from '../../agent/units.ts';
import { client } from '../life/support.ts';
import { range, scattered } from '../namespace/support.ts';
import {
  bulkKey,
  cluster,
  dropPages,
  eventually,
  fileMatchesSeed,
  killServer,
  mount,
  runOrThrow,
  startBucket,
  tempDir,
} from '../support/index.ts';
import { bytesUnder, warm } from '../warmup/support.ts';

const KEEPING = { g_tier_DadiMemCacheCapacityMB: 48, prefetch_mb: 16, keep_seconds: 3600 };
const bucket = await startBucket(t);

/** Gives a reader of the files, which returns the MiB that the bucket sent for them meanwhile. */
async function dataSet(prefix, count, size = 2 * MiB) {
  await bucket.putBulk({ prefix, count, size });
  return async (node, order = range(count)) => {
    const before = await bytesUnder(bucket, prefix);
    for (const seed of order) {
      const path = node.path(bulkKey(prefix, seed));
      if (!(await fileMatchesSeed(path, { size, seed }))) throw new Error(`${path} has wrong bytes`);
      await dropPages(path);
    }
    return ((await bytesUnder(bucket, prefix)) - before) / MiB;
  };
}

t.test('no use within the period counts as idle, and one a little older does', async (t) => {
  const gaps = fc.array(fc.integer({ min: 1, max: 2000 }), { minLength: 100, maxLength: 300 });
  const property = fc.property(fc.integer({ min: 1, max: 200_000 }), gaps, (period, gaps) => {
    const uses = new RecentUses();
    uses.setPeriod(period, 0, 0);
    const times = [0];
    for (const gap of gaps) {
      const now = times.at(-1) + gap;
      uses.mark(times.push(now) - 1, now);
      const idle = uses.idleUpTo(now);
      ok(idle === 0 || now - times[idle] >= period);
      ok(idle >= times.findLastIndex((time) => now - time > period * (1 + 1 / 64) + 2000));
    }
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 20270102, numRuns: 50 }));
});

t.test('an epoch fetches only what the cache has no room for', async (t) => {
  const read = await dataSet('epochs/', 32);
  const m = await mount(t, bucket, KEEPING);
  t.equal(await read(m), 64);
  const shuffled = range(32).map((turn) => scattered(turn, 32));
  for (const order of [range(32), shuffled]) t.ok((await read(m, order)) <= 16);
  await killServer(m);
  t.equal(await read(m, range(32).reverse()), 16, 'also after a crash');

  t.match(await client.update(m.dir, ['keep_seconds=0']), { restarted: false });
  await read(m);
  t.equal(await read(m), 64, 'without the option, each file goes before its turn comes again');
});

t.test('what has gone unused for that long makes room', async (t) => {
  const [readOld, readNew] = [await dataSet('old/', 24), await dataSet('new/', 16)];
  const m = await mount(t, bucket, { ...KEEPING, keep_seconds: 1 });
  await readOld(m);
  await eventually(async () => (await readNew(m)) === 0, 30_000);
  t.ok((await readOld(m)) >= 32);
});

t.test('a warm-up and a lowered capacity evict all the same', async (t) => {
  const [readHeld, readWarmed] = [await dataSet('held/', 24), await dataSet('warmed/', 12)];
  const m = await mount(t, bucket, KEEPING);
  await readHeld(m);
  await readWarmed(m);
  t.match(await warm(m, 'warmed'), { Status: 'completed' });
  t.equal(await readWarmed(m), 0);
  await client.update(m.dir, ['g_tier_DadiMemCacheCapacityMB=8']);
  t.equal((await m.get('/v1/status')).tiers[0].used_bytes, 8 * MiB);
});

t.test('a file system that others fill gets its reserve back', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', '-o', 'size=64m', 'tmpfs', dir]);
  const disk = { g_tier_DadiDiskCachePath: dir, g_tier_DadiDiskCacheCapacityMB: 64 };
  const m = await mount(t, bucket, { ...KEEPING, ...disk, g_tier_DadiMemCacheCapacityMB: 0 });
  const [readHeld, readNew] = [await dataSet('squeezed/', 16), await dataSet('squeezing/', 1)];
  const tier = async () => (await m.get('/v1/status')).tiers[0];
  await readHeld(m);
  await eventually(async () => (await tier()).used_bytes === 32 * MiB);
  await writeFile(`${dir}/other`, Buffer.alloc(30 * MiB));
  await eventually(async () => /full/.test((await tier()).problem));
  await readNew(m);
  await eventually(async () => (await tier()).evicted_blocks > 0);
  t.ok((await tier()).used_bytes <= 30 * MiB);
});

t.test('beside a larger disk tier, memory goes on taking new files', async (t) => {
  const [readHeld, readPassing] = [await dataSet('on-disk/', 24), await dataSet('passing/', 12)];
  const disk = { g_tier_DadiDiskCachePath: tempDir(t), g_tier_DadiDiskCacheCapacityMB: 48 };
  const m = await mount(t, bucket, { ...KEEPING, ...disk, g_tier_DadiMemCacheCapacityMB: 32 });
  await readHeld(m);
  t.same([await readPassing(m), await readPassing(m), await readHeld(m)], [24, 0, 0]);

  t.match(await warm(m, 'passing'), { Status: 'completed' });
  await (await dataSet('flood/', 20))(m);
  t.equal(await readPassing(m), 0, 'a warm-up takes what only memory had to the disk');
});

t.test("a member's own stripes displace its copies, so the cluster holds the sum of its capacities", async (t) => {
  const read = await dataSet('shared/', 64, MiB);
  const { nodes } = await cluster(t, bucket, 2, KEEPING);
  t.equal(await read(nodes[0]), 64);
  t.same([await read(nodes[1]), await read(nodes[0])], [0, 0]);
});
