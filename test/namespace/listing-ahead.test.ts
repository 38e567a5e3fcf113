import { readdir, readFile, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { UNREAD_LISTING_MS } from '../../agent/namespace/listing-cache.ts';
import { bulkKey, eventually, matchesSeed, mount, runOrThrow, startBucket } from '../support/index.ts';
import { warm } from '../warmup/support.ts';
import { clearListings, outcome, outwaitKernel, range, scattered } from './support.ts';

t.jobs = 2;

const DIRECTORIES = 150;
const dirOf = (tree: string, index: number) => `${bulkKey(`${tree}/`, index)}/`;
const listedUnder = async (bucket, prefix: string) =>
  (await bucket.requests()).filter(({ operation, key }) => operation === 'list' && key.startsWith(prefix));

async function putTree(bucket, tree: string) {
  const keys = Array.from({ length: DIRECTORIES }, (_, index) => `${dirOf(tree, index)}file`);
  await bucket.putAll(Object.fromEntries(keys.map((key) => [key, 'old'])));
  return keys;
}

t.test('a walk of a tree', async (t) => {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket);
  const list = (tree, index) => readdir(m.path(dirOf(tree, index)));
  /** Lists the first directories, and gives the index of the next once that has been listed ahead. */
  const beginWalk = async (tree) => {
    await putTree(bucket, tree);
    await readdir(m.path(tree));
    for (let index = 0; index < DIRECTORIES - 4; index++) {
      await list(tree, index);
      if ((await listedUnder(bucket, dirOf(tree, index + 4)))[0]?.status) return index + 1;
    }
    throw new Error('nothing was listed ahead');
  };

  const keys = await putTree(bucket, 'whole');
  const found = await runOrThrow('find', [m.path('whole'), '-type', 'f']);
  t.same(found.trim().split('\n'), keys.map(m.path, m));
  t.equal((await listedUnder(bucket, 'whole/0')).length, DIRECTORIES, 'lists each directory once');

  const next = await beginWalk('left');
  await bucket.put(`${dirOf('left', next)}new`, '');
  await bucket.put(`${dirOf('left', next + 1)}file`, 'newer');
  const aged = sleep(UNREAD_LISTING_MS);

  await bucket.fault({ operation: 'list', key: dirOf('denied', 60), status: 403, code: 'AccessDenied' });
  await putTree(bucket, 'denied');
  await readdir(m.path('denied'));
  const outcomes = [];
  for (let index = 0; index < 70; index++) outcomes.push(await outcome(list('denied', index)));
  t.same(outcomes, Array(70).fill('ok').with(60, 'EACCES'), 'a guess that fails is no empty directory');
  t.ok((await listedUnder(bucket, dirOf('denied', 60))).length <= 4, 'and is not made again and again');

  await aged;
  t.ok((await listedUnder(bucket, 'left/0')).length <= next + 32, 'guessing stops with the walk');
  t.same(await list('left', next), ['file', 'new'], 'an old guess is not listed');
  t.equal((await stat(m.path(`${dirOf('left', next + 1)}file`))).size, 5, 'and does not answer stat');

  const cleared = await beginWalk('cleared');
  await bucket.put(`${dirOf('cleared', cleared)}new`, '');
  await clearListings(m);
  t.same(await list('cleared', cleared), ['file', 'new'], 'clearing drops guesses');
});

t.test('guesses that a walk does not use', async (t) => {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket);
  /** Directories of directories, of which it lists only the last in each, as to find the latest checkpoints. */
  const walkPruned = async (tree, runs) => {
    const leaves = range(runs).flatMap((run) => range(40).map((step) => `${dirOf(tree, run)}${100 + step}/file`));
    await bucket.putAll(Object.fromEntries(leaves.map((key) => [key, ''])));
    await readdir(m.path(tree));
    for (const run of range(runs)) {
      await readdir(m.path(dirOf(tree, run)));
      await readdir(m.path(`${dirOf(tree, run)}139`));
    }
    await sleep(200);
    return listedUnder(bucket, `${tree}/0`);
  };

  const lists = (await walkPruned('pruned', 30)).length;
  t.ok(lists > 60 && lists < 200, `are at most two for each listing: ${lists} requests for 60`);

  for (const step of range(39)) {
    for (const run of range(30))
      await bucket.fault({ operation: 'list', key: `${dirOf('hung', run)}${100 + step}/`, delayMs: 15_000 });
  }
  const hung = (await walkPruned('hung', 30)).filter(({ status }) => !status).length;
  t.ok(hung > 0 && hung <= 32, `leave connections for others: ${hung} hang`);
});

t.test('a directory of links is listed only once a program asks', async (t) => {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket);
  await putTree(bucket, 'tree');
  const links = dirOf('tree', 12);
  const names = Array.from({ length: 50 }, (_, index) => bulkKey('link', index));
  await bucket.putAll(Object.fromEntries(names.map((name) => [links + name, { symlinkTo: `${links}file` }])));
  await readdir(m.path('tree'));
  for (let index = 0; index < 12; index++) await readdir(m.path(dirOf('tree', index)));
  await eventually(async () => (await listedUnder(bucket, links))[0]?.status);
  await sleep(200);
  t.ok((await bucket.counts()).head < 10, 'no link is followed');
  t.equal((await listedUnder(bucket, links)).length, 1, 'and the guess is not repeated');
  t.same(await readdir(m.path(links)), ['file', ...names]);
  t.equal((await stat(m.path(links + names[0]))).size, 3);
});

t.test('a listing for lookups adds only the names in use to the metadata, and renews what is there', async (t) => {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket, { g_metadata_CacheEnable: true });
  const path = (index) => m.path(bulkKey('set/', index));
  const lookupsFor = async (index) => {
    await bucket.resetCounts();
    const { size } = await stat(path(index));
    return { size, lookups: (await bucket.counts()).head };
  };
  await bucket.putBulk({ prefix: 'set/', count: 500, size: 100 });
  await stat(path(400));
  await bucket.put(bulkKey('set/', 400), 'newer');
  for (let index = 0; index < 110; index++) await stat(path(index));
  await outwaitKernel();
  await eventually(async () => (await stat(path(400))).size === 5);
  t.same(await lookupsFor(300), { size: 100, lookups: 0 });
  await clearListings(m);
  t.same(await lookupsFor(400), { size: 5, lookups: 0 });
  t.same(await lookupsFor(300), { size: 100, lookups: 0 });
  t.same(await lookupsFor(301), { size: 100, lookups: 1 });
});

t.test('files that are opened by name, with the metadata cache', async (t) => {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket, { g_metadata_CacheEnable: true, g_tier_DadiMemCacheCapacityMB: 16 });
  /** Reads files from all over a directory, and gives the requests that took. */
  const readSome = async (prefix, count, total) => {
    await bucket.putBulk({ prefix, count: total, size: 100 });
    await bucket.resetCounts();
    for (let step = 0; step < count; step++) {
      const index = scattered(step, total);
      if (!matchesSeed(await readFile(m.path(bulkKey(prefix, index))), index, 0)) throw new Error('wrong bytes');
    }
    // Each lookup also lists below the file's own name.
    const pages = (await listedUnder(bucket, prefix)).filter(({ key }) => key === prefix).length - 1;
    return { ...(await bucket.counts()), pages };
  };

  // Each file costs two waits, so the fiftieth would start a listing.
  t.equal((await readSome('few/', 49, 512)).pages, 0, 'a few are no sign of a data set');
  const some = await readSome('some/', 100, 1024);
  t.equal(some.pages, 2);
  t.ok(some.get < 130, 'for under an eighth of the files, only what is read is fetched');
  const many = await readSome('many/', 400, 512);
  t.equal(many.pages, 1);
  t.ok(many.head < 200, `${many.head} lookups for 400 files`);
  await t.resolves(
    eventually(async () => (await bucket.counts()).get >= 512),
    'for more, the rest are too',
  );
  const aged = sleep(UNREAD_LISTING_MS);
  const huge = await readSome('huge/', 120, 1_000_000);
  t.ok(huge.pages <= 13, `${huge.pages} of 1,000 pages`);

  await bucket.put('many/new', 'new');
  t.equal(await readFile(m.path('many/new'), 'utf8'), 'new');
  await bucket.put('many/newer', '');
  await aged;
  t.equal((await readdir(m.path('many'))).length, 514, "a program's first listing is its own");
});

t.test('files whose names are still known once their listing has gone', async (t) => {
  const bucket = await startBucket(t);
  const options = { g_metadata_CacheEnable: true, g_tier_DadiMemCacheCapacityMB: 16, passthrough: 'no' };
  const m = await mount(t, bucket, options);
  const readInOrder = async (prefix, count) => {
    for (const index of range(count)) {
      if (!matchesSeed(await readFile(m.path(bulkKey(prefix, index))), index, 0)) throw new Error('wrong bytes');
    }
  };
  for (const prefix of ['warm/', 'cold/']) await bucket.putBulk({ prefix, count: 300, size: 100 });
  await warm(m, 'warm');
  await readdir(m.path('cold'));
  await clearListings(m);
  await bucket.resetCounts();

  await readInOrder('warm/', 150);
  t.same(await bucket.requests(), [], 'need no request if they are cached');
  await readInOrder('cold/', 150);
  t.equal((await listedUnder(bucket, 'cold/')).length, 1, 'are listed again if they are not');
  await t.resolves(
    eventually(async () => (await bucket.counts()).get > 170),
    'and so fetched ahead',
  );
});

t.test("a program's reads list a directory once in a listing's lifetime, if it is too large to keep", async (t) => {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket, { g_metadata_CacheEnable: true, g_readdircache_MaxSize: 5000 });
  await bucket.putBulk({ prefix: 'set/', count: 300, size: 100 });
  const names = await readdir(m.path('set'));
  await bucket.resetCounts();
  for (const name of names) await readFile(m.path(`set/${name}`));
  t.equal((await listedUnder(bucket, 'set/')).length, 1);
});
