// Files of over 1 MiB, which are read ahead only for a reader that takes them whole.
import { open, readdir } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { bulkKey, eventually, fileMatchesSeed, mount, startBucket } from '../support/index.ts';
import { bytesUnder, getsUnder } from '../warmup/support.ts';
import { outcome, passthroughOpens, range, untilPassthrough } from './support.ts';

const COUNT = 60;
const size = 3 * MiB + 1000;

async function listed(t, options = {}, endingOf = (_index) => '.wav') {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket, { g_metadata_CacheEnable: true, g_tier_DadiMemCacheCapacityMB: 256, ...options });
  const keyOf = (index) => bulkKey('set/', index) + endingOf(index);
  await bucket.putAll(Object.fromEntries(range(COUNT).map((seed) => [keyOf(seed), { size, seed }])));
  await readdir(m.path('set'));
  const read = async (indexes) => {
    for (const seed of indexes) {
      if (!(await fileMatchesSeed(m.path(keyOf(seed)), { size, seed }))) throw new Error('wrong bytes');
    }
  };
  const readParts = async (indexes, position = 0) => {
    for (const index of indexes) {
      await using file = await open(m.path(keyOf(index)));
      await file.read(Buffer.alloc(512), 0, 512, position);
    }
  };
  const isFetched = async (index) => (await getsUnder(bucket, keyOf(index))).length > 0;
  const untilCached = (index) =>
    eventually(async () => (await bytesUnder(bucket, keyOf(index))) >= size).then(() => sleep(300));
  return {
    bucket,
    m,
    keyOf,
    read,
    readParts,
    isFetched,
    untilCached,
    fetchedBytes: () => bytesUnder(bucket, 'set/'),
  };
}

for (const [name, options] of Object.entries({
  'with no tier': { g_tier_DadiMemCacheCapacityMB: 0 },
  'with a tier and buffers for a few': { g_tier_DadiMemCacheCapacityMB: 4, prefetch_mb: 32 },
})) {
  t.test(`whole files are read ahead, and fetched about once, ${name}`, async (t) => {
    const { read, isFetched, fetchedBytes } = await listed(t, options);
    await read(range(10));
    await t.resolves(eventually(() => isFetched(11)));
    await read(range(COUNT - 10, 10));
    // On a busy machine, a slow request is raced by a second one.
    t.ok((await fetchedBytes()) < 1.1 * COUNT * size);
  });
}

t.test('a reader of headers gets none, and one that turns to them soon gets no more', async (t) => {
  const { read, readParts, isFetched, untilCached, fetchedBytes } = await listed(t);
  await readParts(range(10));
  await sleep(100);
  t.notOk(await isFetched(10));
  await read(range(10, 10));
  await untilCached(21);
  await readParts(range(40, 20));
  const mebibytes = Math.round((await fetchedBytes()) / MiB);
  t.ok(mebibytes < 125, `${mebibytes} MiB, where the reads need 80 and all files are 180`);
});

t.test('nor does one that turns to footers', async (t) => {
  const { read, readParts, untilCached, fetchedBytes } = await listed(t);
  await read(range(10));
  await untilCached(11);
  await readParts(range(50, 10), size - 512);
  const mebibytes = Math.round((await fetchedBytes()) / MiB);
  t.ok(mebibytes < 75, `${mebibytes} MiB, where the reads need 30`);
});

t.test('a file that was read ahead goes to the kernel once it has been read', async (t) => {
  const { m, keyOf, read, untilCached } = await listed(t);
  await read(range(10));
  await untilCached(10);
  const before = await passthroughOpens(m);
  await read([10]);
  t.equal(await passthroughOpens(m), before);
  await t.resolves(untilPassthrough(m, keyOf(10)));
});

t.test('fetch_on_open hands it over at once, and a Parquet file is left alone', async (t) => {
  const endingOf = (index) => ({ 10: '.parquet', 11: '.gguf' })[index] ?? '.wav';
  const { m, read, isFetched, untilCached } = await listed(t, { fetch_on_open: '*.gguf' }, endingOf);
  await read(range(10));
  await untilCached(11);
  t.notOk(await isFetched(10));
  const before = await passthroughOpens(m);
  await read([11]);
  t.equal(await passthroughOpens(m), before + 1);
});

t.test('a guess that fails, or finds a newer version, gives no reader wrong bytes', async (t) => {
  const { bucket, keyOf, read, isFetched } = await listed(t);
  await bucket.configure({ deniedKeys: [keyOf(10)] });
  await bucket.put(keyOf(11), { size, seed: 1000 });
  await read(range(10));
  await eventually(() => isFetched(11));
  await sleep(100);
  await bucket.configure({ deniedKeys: [] });
  await t.resolves(read([10]));
  t.equal(await outcome(read([11])), 'ESTALE');
  await t.resolves(read(range(5, 12)));
});
