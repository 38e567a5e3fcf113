import { closeSync, openSync, readFileSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { bulkKey, eventually, fileMatchesSeed, mount, startBucket } from '../support/index.ts';
import { getsUnder } from '../warmup/support.ts';
import { range } from './support.ts';

const COUNT = 120;
const size = 64 * KiB;

const bucket = await startBucket(t);
const m = await mount(t, bucket, { g_metadata_CacheEnable: true, g_tier_DadiMemCacheCapacityMB: 4 });
await bucket.put('filler', { size: 8 * MiB, seed: 1 });
await fileMatchesSeed(m.path('filler'), { size: 8 * MiB, seed: 1 });

async function listed(prefix, count = COUNT, node = m) {
  await bucket.putBulk({ prefix, count, size });
  await readdir(node.path(prefix));
  const path = (index) => node.path(bulkKey(prefix, index));
  const read = async (indexes) => {
    for (const seed of indexes) {
      if (!(await fileMatchesSeed(path(seed), { size, seed }))) throw new Error('wrong bytes');
    }
  };
  const fetched = async () => (await getsUnder(bucket, prefix)).map(({ key }) => Number(key.slice(prefix.length)));
  return { path, read, fetched };
}

// All but the last stay under the 8 opens that start fetches into free room, of which an eviction may leave a little.
t.test('a full cache reads as many files ahead as were read in order', async (t) => {
  const { read, fetched } = await listed('near/');
  await read([50, 51, 52]);
  t.same(new Set(await fetched()), new Set([50, 51, 52]), 'but not after three');
  await read([53, 54, 55]);
  await eventually(async () => (await fetched()).includes(61));
  await sleep(100);
  t.same(new Set(await fetched()), new Set(range(12, 50)));
});

t.test('a reader that only opens files gets none', async (t) => {
  const { path, fetched } = await listed('opened/');
  for (const index of range(7)) closeSync(openSync(path(index)));
  await sleep(100);
  t.same(await fetched(), []);
});

t.test('a failed read ahead fails no read', async (t) => {
  const { read, fetched } = await listed('failed/');
  await bucket.configure({ deniedKeys: [bulkKey('failed/', 6)] });
  await read(range(4));
  await eventually(async () => (await fetched()).includes(6));
  await sleep(100);
  await bucket.configure({ deniedKeys: [] });
  await t.resolves(read(range(3, 4)));
});

t.test('a reader that goes on to take few of the files has few fetched', async (t) => {
  const { read, fetched } = await listed('thin/', 1000);
  const wanted = [...range(32), ...range(30).map((index) => 60 + 30 * index)];
  await read(wanted);
  const { length } = await fetched();
  t.ok(length > wanted.length && length <= 3 * wanted.length, `${length} for ${wanted.length}`);
});

t.test('a directory that is larger than the cache is fetched about once', async (t) => {
  const { read, fetched } = await listed('large/');
  await read(range(60));
  await eventually(async () => (await fetched()).includes(59 + 32));
  await sleep(100);
  t.equal(Math.max(...(await fetched())), 59 + 32);
  await read(range(60, 60));
  // On a busy machine, a slow request is raced by a second one.
  t.ok((await fetched()).length < 1.2 * COUNT);
});

const bare = await mount(t, bucket, { g_metadata_CacheEnable: true });

t.test('a run pauses while the files of its directory are opened but not read', async (t) => {
  const [left, other] = [await listed('left/', 400, bare), await listed('other/', 400, bare)];
  await left.read(range(10));
  for (const turn of range(7)) {
    for (const index of range(40, 10 + 40 * turn)) closeSync(openSync(left.path(index)));
    await other.read([turn]);
  }
  await t.resolves(
    eventually(async () => (await other.fetched()).length > 7),
    "but another directory's goes on",
  );
  await sleep(100);
  const count = (await left.fetched()).length;
  t.ok(count < 100, `${count} of 290`);
  await left.read(range(10, 290));
  await t.resolves(
    eventually(async () => (await left.fetched()).length >= count + 15),
    'and it starts again when they are read',
  );
});

t.test('a reader that opens a batch of files before it reads them is read ahead of', async (t) => {
  const { path, fetched } = await listed('batch/', 400, bare);
  for (const batch of range(5)) {
    const files = range(48, 48 * batch).map((index) => openSync(path(index)));
    for (const file of batch < 4 ? files : []) readFileSync(file);
    for (const file of files) closeSync(file);
  }
  await t.resolves(eventually(async () => (await fetched()).length > 4 * 48));
});
