import { closeSync, constants, openSync, readSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { LOAD_PAUSE_MS } from '../../agent/read/streams.ts';
import { GiB, KiB, MiB } from '../../agent/units.ts';
import {
  bulkKey,
  dropPages,
  EFC_CLI,
  eventually,
  matchesSeed,
  mount,
  runOrThrow,
  startBucket,
} from '../support/index.ts';

const bucket = await startBucket(t);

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

t.test('a reader that takes file after file whole gets the next at its first small read', async (t) => {
  const size = 3 * MiB;
  await bucket.putBulk({ prefix: 'photos/', count: 40, size });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 128 });
  const fetched = async () => (await node.get('/v1/tier')).tier_root_read_source_bytes;
  const readTo = async (index, end) => {
    await using file = await open(node.path(bulkKey('photos/', index)));
    for (let at = 0; at < end; at += 64 * KiB) {
      const { buffer } = await file.read(Buffer.alloc(64 * KiB), 0, 64 * KiB, at);
      if (!matchesSeed(buffer, index, at)) throw new Error('wrong bytes');
    }
  };
  await readTo(0, 1);
  t.equal(await fetched(), MiB);
  for (const index of [1, 2, 3]) await readTo(index, size);
  await readTo(4, 1);
  t.equal(await fetched(), MiB + 4 * size);
  for (let index = 5; index < 40; index++) await readTo(index, 1);
  t.ok((await fetched()) <= (37 + 3 * 3 + 3 * 2) * MiB, 'and one that reads only headers soon gets a block each');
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

t.test('a reader that skims an archive gets read-ahead, even without a tier to keep what it skips', async (t) => {
  const [size, step] = [240 * MiB, 2.5 * MiB];
  await bucket.put('archive.tar', { size, seed: 15 });
  const node = await mount(t, bucket, { prefetch_mb: 64 });
  await bucket.resetCounts();
  const file = openSync(node.path('archive.tar'), constants.O_DIRECT);
  let isRight = true;
  try {
    const header = Buffer.alloc(4 * KiB);
    for (let offset = 0; offset < size; offset += step) {
      readSync(file, header, 0, header.length, offset);
      isRight &&= matchesSeed(header, 15, offset);
    }
  } finally {
    closeSync(file);
  }
  t.ok(isRight);
  const { bytes, get } = await bucket.counts();
  t.ok(bytes > 0.9 * size && bytes <= size, `it is fetched through the gaps, once: ${bytes / MiB} MiB`);
  t.ok(get < size / step, `${get} requests`);
});

t.test('random samples fetch little else', async (t) => {
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 64 });
  const sample = Buffer.alloc(4 * MiB);
  const fetched = async () => (await node.get('/v1/tier')).tier_root_read_source_bytes;
  const take = ({ name, seed, offset }) => {
    const file = openSync(node.path(name), constants.O_DIRECT);
    using _closing = { [Symbol.dispose]: () => closeSync(file) };
    readSync(file, sample, 0, sample.length, offset);
    t.ok(matchesSeed(sample, seed, offset));
  };
  const fetchesLittle = async (samples, message) => {
    samples.slice(0, 3).forEach(take);
    const before = await fetched();
    samples.slice(3).forEach(take);
    const bytes = (await fetched()) - before;
    t.ok(bytes <= (samples.length - 3) * 1.5 * sample.length, `${bytes / MiB} MiB ${message}`);
  };
  const places = [9, 2, 14, 5, 11, 1, 7, 13, 3];
  await bucket.put('samples.h5', { size: 8 * GiB, seed: 16 });
  await fetchesLittle(
    places.map((place) => ({ name: 'samples.h5', seed: 16, offset: place * 500 * MiB })),
    'of a file that is larger than the cache',
  );
  await bucket.putBulk({ prefix: 'clips/', count: places.length, size: 60 * MiB, seed: 0 });
  await fetchesLittle(
    places.map((place, seed) => ({ name: bulkKey('clips/', seed), seed, offset: place * MiB })),
    'of files that each fit',
  );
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
