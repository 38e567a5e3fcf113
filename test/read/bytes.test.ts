import { open, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { GiB, KiB, MiB } from '../../agent/units.ts';
import { makeObject } from '../../demo/bucket/objects.ts';
import { rangeMatches } from '../../demo/files.ts';
import { metricsOf } from '../management/request.ts';
import { dropPages, eventually, fileMatchesSeed, matchesSeed, mount, startBucket } from '../support/index.ts';

/** How much is read before an offset passes 32 bits. `npm run test:scale` takes all 4,096. */
const STREAMED_MIB = Number(process.env.EFC_TEST_STREAMED_MIB ?? 256);
const SIZES = [0, 1, ...[16 * KiB, MiB, 8 * MiB].flatMap((edge) => [edge - 1, edge, edge + 1]), 16 * MiB + 1];
const TIERS = { g_tier_DadiMemCacheCapacityMB: 16, g_tier_DadiDiskCacheCapacityMB: 128 };
const SET_UPS = {
  'no tiers': {},
  'both tiers': TIERS,
  'both tiers, no passthrough': { ...TIERS, passthrough: 'no' },
  'the smallest blocks and pool': {
    ...TIERS,
    g_tier_BlockSize: 64 * KiB,
    g_tier_DadiCachePageSizeKB: 4,
    prefetch_mb: 16,
  },
  'the largest blocks': { ...TIERS, g_tier_BlockSize: 8 * MiB, prefetch_mb: 64, passthrough: 'no' },
};

const bucket = await startBucket(t);
await bucket.putAll(Object.fromEntries(SIZES.map((size) => [`size-${size}`, { size, seed: size }])));

for (const [name, options] of Object.entries(SET_UPS)) {
  t.test(`sizes at each boundary read back exactly, cold and again: ${name}`, async (t) => {
    const node = await mount(t, bucket, options);
    for (const pass of ['cold', 'again']) {
      await bucket.resetCounts();
      const read = async (size) => {
        const bytes = await readFile(node.path(`size-${size}`));
        await dropPages(node.path(`size-${size}`));
        return bytes.length === size && matchesSeed(bytes, size, 0);
      };
      t.same(
        await Promise.all(SIZES.map(read)),
        SIZES.map(() => true),
        pass,
      );
    }
    if (name !== 'no tiers') t.equal((await bucket.counts()).get, 0, 'the second pass needs no bucket data');
  });
}

t.test('a stream across the 4 GiB offset passes through small tiers', async (t) => {
  const content = { size: 4 * GiB + 67 * MiB + 1, seed: 4 };
  await bucket.put('huge', content);
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 64 });
  await bucket.resetCounts();
  t.ok(await rangeMatches(node.path('huge'), makeObject(content), 4 * GiB - STREAMED_MIB * MiB, content.size));
  const { tiers } = await node.get('/v1/status');
  t.ok(tiers[0].used_bytes <= 64 * MiB && tiers[0].evicted_blocks > STREAMED_MIB / 2);
});

t.test('readers of one range share a fetch, and random reads cost a block each', async (t) => {
  await bucket.putAll({ shared: { size: 48 * MiB, seed: 5 }, random: { size: GiB, seed: 6 } });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 256 });
  const fetched = async () => (await node.get('/v1/tier')).tier_root_read_source_bytes;
  const readers = [1, 2, 3, 4].map(() => fileMatchesSeed(node.path('shared'), { size: 48 * MiB, seed: 5 }));
  t.same(await Promise.all(readers), [true, true, true, true]);
  t.equal(await fetched(), 48 * MiB);
  const counters = await node.get('/v1/tier');
  t.equal(counters.tier_read, counters.tier_read_hit + counters.tier_read_miss);
  t.ok(counters.tier_read_miss_bytes > 0);

  await using file = await open(node.path('random'));
  for (const page of fc.sample(fc.noBias(fc.nat(GiB / 4096 - 1)), { seed: 1, numRuns: 100 })) {
    const { buffer } = await file.read(Buffer.alloc(4096), 0, 4096, page * 4096);
    if (!matchesSeed(buffer, 6, page * 4096)) t.fail(`wrong bytes in page ${page}`);
  }
  t.ok((await fetched()) <= (48 + 100) * MiB);
});

t.test('the disk tier is warm after an immediate remount, and its files are handed to the kernel', async (t) => {
  const content = { size: 40 * MiB + 5, seed: 7 };
  await bucket.put('kept', content);
  const node = await mount(t, bucket, { g_tier_DadiDiskCacheCapacityMB: 64 });
  t.ok(await fileMatchesSeed(node.path('kept'), content));
  await node.unmount();
  await node.mount();
  await bucket.resetCounts();
  t.ok(await fileMatchesSeed(node.path('kept'), content));
  const before = (await node.get('/v1/tier')).tier_read;
  t.ok(before > 0, 'a file from an earlier process is checked before it is trusted');
  await eventually(async () => {
    await (await open(node.path('kept'))).close();
    return (await metricsOf(node)).efc_passthrough_opens_total > 0;
  });
  t.ok(await fileMatchesSeed(node.path('kept'), content));
  t.equal((await node.get('/v1/tier')).tier_read, before, 'the agent sees none of these reads');
  t.equal((await bucket.counts()).get, 0);
});

t.test("without a tier, a shard's read-ahead stops where the next shard began", async (t) => {
  const content = { size: 256 * MiB, seed: 11 };
  await bucket.put('shards', content);
  const node = await mount(t, bucket);
  await using file = await open(node.path('shards'));
  const read = async (from, to) => {
    const buffer = Buffer.alloc(MiB);
    let isRight = true;
    for (let offset = from * MiB; offset < to * MiB; offset += MiB) {
      await file.read(buffer, 0, MiB, offset);
      isRight &&= matchesSeed(buffer, content.seed, offset);
    }
    return isRight;
  };
  await bucket.resetCounts();
  t.same([await read(0, 2), await read(128, 256)], [true, true]);
  // Lacking the second shard's pages, the kernel reads ahead into it.
  await dropPages(node.path('shards'));
  t.ok(await read(2, 128));
  await sleep(300);
  const { bytes } = await bucket.counts();
  t.ok(bytes < content.size + 32 * MiB, `${bytes / MiB} MiB`);
});

t.test('the traffic limit slows fetching', async (t) => {
  await bucket.put('limited', { size: 12 * MiB, seed: 8 });
  const node = await mount(t, bucket, { g_tier_DadiSdkGetTrafficLimit: 8 * MiB });
  const startedAt = performance.now();
  t.ok(await fileMatchesSeed(node.path('limited'), { size: 12 * MiB, seed: 8 }));
  t.ok(performance.now() - startedAt > 1200, 'all but a burst of a quarter second waits for tokens');
});
