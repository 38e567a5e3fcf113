import { readdir, readFile, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { UNREAD_LISTING_MS } from '../../agent/namespace/listing-cache.ts';
import { bulkKey, eventually, matchesSeed, mount, runOrThrow, startBucket } from '../support/index.ts';
import { clearListings, outcome, scattered } from './support.ts';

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

  t.equal((await readSome('few/', 50, 512)).pages, 0, 'a few are no sign of a data set');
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
