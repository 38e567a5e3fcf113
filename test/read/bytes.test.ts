import { closeSync, constants, openSync, readSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { LOAD_PAUSE_MS } from '../../agent/read/streams.ts';
import { GiB, KiB, MiB } from '../../agent/units.ts';
import { makeObject } from '../../demo/bucket/objects.ts';
import { rangeMatches } from '../../demo/files.ts';
import {
  dropPages,
  EFC_CLI,
  eventually,
  fileMatchesSeed,
  matchesSeed,
  mount,
  runOrThrow,
  startBucket,
} from '../support/index.ts';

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
    return /passthrough_opens_total [1-9]/.test(await (await fetch(`${node.url}/metrics`)).text());
  });
  t.ok(await fileMatchesSeed(node.path('kept'), content));
  t.equal((await node.get('/v1/tier')).tier_read, before, 'the agent sees none of these reads');
  t.equal((await bucket.counts()).get, 0);
});

t.test('a loader that jumps between short runs gets the rest of its file fetched, each byte once', async (t) => {
  const size = 96 * MiB;
  await bucket.put('tensors', { size, seed: 9 });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 128 });
  await using file = await open(node.path('tensors'));
  for (const start of [88, 76, 64, 52, 40, 28]) {
    const { buffer } = await file.read(Buffer.alloc(4 * MiB), 0, 4 * MiB, start * MiB);
    t.ok(matchesSeed(buffer, 9, start * MiB));
  }
  await eventually(async () => (await node.get('/v1/status')).tiers[0].used_bytes === size);
  t.equal((await node.get('/v1/tier')).tier_root_read_source_bytes, size);
});

t.test('a model is fetched from the first jump after its header, but not for small reads', async (t) => {
  const size = 64 * MiB;
  await bucket.put('model.safetensors', { size, seed: 12 });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 128 });
  const fetched = async () => (await node.get('/v1/tier')).tier_root_read_source_bytes;
  const file = openSync(node.path('model.safetensors'));
  try {
    // Synchronous reads all come from one thread.
    const readAt = (offset, length) => {
      const buffer = Buffer.alloc(length);
      readSync(file, buffer, 0, length, offset);
      t.ok(matchesSeed(buffer, 12, offset));
    };
    for (const offset of [0, 50 * MiB, 20 * MiB]) readAt(offset, 4096);
    await sleep(300);
    t.equal(await fetched(), 3 * MiB);
    readAt(40 * MiB, 512 * 1024);
    await eventually(async () => (await node.get('/v1/status')).tiers[0].used_bytes === size);
    t.equal(await fetched(), size);
  } finally {
    closeSync(file);
  }
});

t.test('a reader of one column of a table does not fetch the others', async (t) => {
  const [groups, groupSize, columnSize] = [8, 32 * MiB, 4 * MiB];
  await bucket.put('table.parquet', { size: groups * groupSize, seed: 14 });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 300 });
  await using file = await open(node.path('table.parquet'));
  for (let group = 0; group < groups; group++) {
    const offset = group * groupSize + 3 * columnSize + 1234;
    const { buffer } = await file.read(Buffer.alloc(columnSize), 0, columnSize, offset);
    t.ok(matchesSeed(buffer, 14, offset));
  }
  await sleep(500);
  const fetched = (await node.get('/v1/tier')).tier_root_read_source_bytes;
  t.ok(fetched <= 4 * groups * columnSize, `${fetched / MiB} MiB`);
});

t.test('a later load of a model is fetched whole too: once it fits, and after an evict', async (t) => {
  const size = 64 * MiB;
  await bucket.put('again.safetensors', { size, seed: 13 });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 16 });
  const path = node.path('again.safetensors');
  const cached = async () => (await node.get('/v1/status')).tiers[0].used_bytes;
  const untilWhole = () => eventually(async () => (await cached()) === size);
  // Each in a process of its own, as a later load is.
  const script = 'import os, sys; f = os.open(sys.argv[1], 0); os.pread(f, 4096, 0); os.pread(f, 1 << 19, 40 << 20)';
  const beginLoad = () => runOrThrow('python3', ['-c', script, path]);
  await beginLoad();
  const pause = sleep(LOAD_PAUSE_MS + 500);
  await runOrThrow(EFC_CLI, ['update', node.dir, '-o', 'g_tier_DadiMemCacheCapacityMB=128']);
  await dropPages(path);
  await pause;
  t.ok((await cached()) < 8 * MiB, 'the first load found no room');
  await beginLoad();
  await t.resolves(untilWhole(), 'after a pause');
  await runOrThrow(EFC_CLI, ['evict', path]);
  t.equal(await cached(), 0);
  await beginLoad();
  await t.resolves(untilWhole(), 'after an evict');
});

t.test('models that fit singly but not together are not fetched for nothing', async (t) => {
  const slow = await startBucket(t, { latencyMs: 50 });
  const names = ['a', 'b', 'c'].map((name) => `${name}.safetensors`);
  await slow.putAll({ small: 'x', ...Object.fromEntries(names.map((name, seed) => [name, { size: 48 * MiB, seed }])) });
  const node = await mount(t, slow, { g_tier_DadiMemCacheCapacityMB: 80, prefetch_mb: 16 });
  // It leaves room that no block fits in.
  await readFile(node.path('small'));
  const files = names.map((name) => openSync(node.path(name), constants.O_DIRECT));
  try {
    const buffer = Buffer.alloc(512 * KiB);
    for (const file of files) readSync(file, buffer, 0, 4096, 0);
    const readOn = async () => {
      for (const file of files) readSync(file, buffer, 0, buffer.length, 40 * MiB);
      await sleep(50);
    };
    await eventually(() => readOn().then(async () => (await slow.counts()).bytes > 70 * MiB));
    for (let round = 0; round < 30; round++) await readOn();
  } finally {
    for (const file of files) closeSync(file);
  }
  const { bytes } = await slow.counts();
  t.ok(bytes < 100 * MiB, `${bytes / MiB} MiB`);
});

t.test('the rest of a file is fetched through a short pause of its loader, but not after it has left', async (t) => {
  const size = GiB;
  const slow = await startBucket(t, { latencyMs: 20 });
  await slow.put('tensors', { size, seed: 10 });
  const node = await mount(t, slow, { g_tier_DadiMemCacheCapacityMB: 1100, prefetch_mb: 16 });
  const fetched = async () => (await slow.counts()).bytes;
  await using file = await open(node.path('tensors'));
  for (const start of [900, 800, 700, 600, 500, 400]) await file.read(Buffer.alloc(4 * MiB), 0, 4 * MiB, start * MiB);
  const fetchedAfter = async (action) => {
    const before = await fetched();
    await action();
    await sleep(500);
    return (await fetched()) - before;
  };
  await eventually(async () => (await fetchedAfter(() => {})) === 0);
  t.ok((await fetched()) < size / 2, 'it stopped part-way');
  let reads = 0;
  const readOnce = () => file.read(Buffer.alloc(4096), 0, 4096, 1000 * MiB + MiB * reads++);
  // Its own block, and half the buffers, are all that one read could start by itself.
  await t.resolves(eventually(async () => (await fetchedAfter(readOnce)) > 9 * MiB));

  await eventually(async () => (await fetchedAfter(() => {})) === 0);
  await slow.delete('tensors');
  await slow.resetCounts();
  await fetchedAfter(() => t.rejects(readOnce()));
  const { get } = await slow.counts();
  t.ok(get <= 8, `a failure pauses it: ${get} requests`);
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
  t.same([await read(0, 2), await read(128, 256), await read(2, 128)], [true, true, true]);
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
