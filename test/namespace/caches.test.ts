import { open, readdir, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { bulkKey, eventually, mount, runOrThrow, startBucket } from '../support/index.ts';
import { clearListings, clearMetadata, outcome, outwaitKernel, text } from './support.ts';

t.jobs = 4;

async function setUp(t, options) {
  const bucket = await startBucket(t);
  const m = await mount(t, bucket, options);
  return { bucket, m, size: async (name: string) => (await stat(m.path(name))).size };
}

t.test('by default', async (t) => {
  const { bucket, m, size } = await setUp(t, { g_tier_DadiMemCacheCapacityMB: 16 });
  const operations = async (work: () => Promise<unknown>) => {
    await bucket.resetCounts();
    await work();
    return (await bucket.requests()).map(({ operation }) => operation);
  };
  await bucket.putAll({ one: '1', two: '2' });
  t.strictSame(await readdir(m.dir), ['one', 'two']);
  await outwaitKernel();
  t.strictSame(await operations(() => text(m.path('one'))), ['get'], 'a cold open and read is one request');
  t.strictSame(await operations(() => text(m.path('one'))), ['head'], 'and so is a cached one');
  t.strictSame(await operations(() => runOrThrow('ls', ['-l', m.dir])), [], 'the listing is kept');

  t.equal(await outcome(stat(m.path('new'))), 'ENOENT');
  await bucket.put('new', 'new');
  t.equal(await text(m.path('new')), 'new', 'a new object opens at once');
  t.strictSame(await readdir(m.dir), ['one', 'two']);

  await bucket.put('two', 'longer');
  await bucket.delete('one');
  t.equal(await size('two'), 1);
  await clearListings(m);
  t.equal(await size('two'), 6, "clearing reaches the kernel's copy");
  t.equal(await outcome(stat(m.path('one'))), 'ENOENT');
  t.strictSame(await readdir(m.dir), ['new', 'two']);

  await bucket.delete('new');
  t.equal(await outcome(text(m.path('new'))), 'ENOENT');
  t.strictSame(await readdir(m.dir), ['two'], 'what an open learns corrects the listing');

  await bucket.putAll({ 'polled/grows': '1', 'polled/name': 'a file' });
  await readdir(m.path('polled'));
  await bucket.putAll({ 'polled/grows': '22', 'polled/name/x': 'inner' });
  t.ok(await eventually(async () => (await size('polled/grows')) === 2), 'who keeps asking gets past the listing');
  t.equal(await eventually(() => text(m.path('polled/name/x'))), 'inner');

  await text(m.path('two'));
  await bucket.resetCounts();
  await bucket.configure({ latencyMs: 200 });
  await Promise.all([text(m.path('two')), sleep(50).then(() => text(m.path('two')))]);
  t.equal((await bucket.counts()).head, 2, 'an open does not join a request that began before it');
});

t.test('with the metadata cache, and a negative cache', async (t) => {
  const options = { g_metadata_CacheEnable: true, negative_ttl: 3600, g_readdircache_Enable: false };
  const { bucket, m, size } = await setUp(t, options);
  await bucket.putAll({ 'd/read': 'old', 'd/listed': 'old', 'd/unread': 'old' });
  await readdir(m.path('d'));
  await text(m.path('d/read'));
  t.equal(await outcome(stat(m.path('d/late'))), 'ENOENT');
  await bucket.putAll({ 'd/read': 'newer', 'd/listed': 'newer', 'd/unread': 'newer', 'd/late': 'late' });
  await sleep(1100);

  await bucket.resetCounts();
  t.equal(await text(m.path('d/read')), 'old');
  t.equal(await size('d/listed'), 3, 'a listing fills the cache');
  t.equal(await outcome(stat(m.path('d/late'))), 'ENOENT');
  t.equal((await bucket.counts()).requests, 0);

  t.equal(await outcome(text(m.path('d/unread'))), 'ESTALE');
  t.equal(await text(m.path('d/unread')), 'newer', 'a read that finds its version gone corrects the cache');

  await using _held = await open(m.path('d/read'));
  await outcome(stat(m.path('d/late')));
  await clearMetadata(m);
  t.equal(await size('d/read'), 5);
  t.equal(await text(m.path('d/listed')), 'newer');
  t.equal(await text(m.path('d/late')), 'late');

  t.equal(await outcome(stat(m.path('d/later'))), 'ENOENT');
  await bucket.put('d/later', 'later');
  t.ok((await readdir(m.path('d'))).includes('later'), 'listings are not kept');
  t.equal(await text(m.path('d/later')), 'later', 'a listing overrules an older "no such name"');

  await bucket.putBulk({ prefix: 'many/', count: 3000, size: 1 });
  await stat(m.path('many'));
  await bucket.resetCounts();
  await runOrThrow('ls', ['-l', m.path('many')]);
  t.match(await bucket.counts(), { requests: 3, list: 3 });
});

t.test("with the metadata cache, a directory's lookup tells its first child", async (t) => {
  const { bucket, m, size } = await setUp(t, { g_metadata_CacheEnable: true });
  await bucket.putAll({ 'c/0/0/0': 'chunk', 'both/a': 'hidden', 'both/a/x': 'x', 'marked/': '', 'marked/a': 'a' });
  await bucket.resetCounts();
  t.equal(await size('c/0/0/0'), 5);
  t.equal((await bucket.counts()).list, 2);
  t.equal(await text(m.path('c/0/0/0')), 'chunk');
  t.equal(await text(m.path('both/a/x')), 'x', 'but not a file that a directory may hide');
  t.equal(await text(m.path('marked/a')), 'a');

  await bucket.put('lone/latest', 'old');
  await stat(m.path('lone'));
  await bucket.put('lone/latest', 'newer');
  await sleep(1100);
  await bucket.resetCounts();
  await stat(m.path('c/0/0/0'));
  t.equal((await bucket.counts()).requests, 0, 'one that was used is kept');
  t.equal(await text(m.path('lone/latest')), 'newer', 'and one that was not is asked for');
});

t.test('with lifetimes', async (t) => {
  const { bucket, m, size } = await setUp(t, { g_metadata_CacheEnable: true, metadata_ttl: 1, negative_ttl: 1 });
  await bucket.putAll({ 'd/listed': 'old', alone: 'old' });
  await readdir(m.path('d'));
  await text(m.path('alone'));
  await outcome(stat(m.path('late')));
  await bucket.putAll({ 'd/listed': 'newer', alone: 'newer', late: 'late' });
  await sleep(1200);
  t.equal(await size('d/listed'), 5, 'a listing does not outlive the metadata');
  t.equal(await text(m.path('alone')), 'newer');
  t.equal(await text(m.path('late')), 'late');
});

t.test('with limits on listings', async (t) => {
  const limits = { g_readdircache_MaxCount: 2, g_readdircache_MaxSize: 12_000, g_readdircache_RemainTime: 8 };
  const { bucket, m } = await setUp(t, limits);
  for (const name of ['a', 'b', 'c']) await bucket.putBulk({ prefix: `${name}/`, count: 20, size: 1 });
  await bucket.putBulk({ prefix: 'large/', count: 100, size: 1 });
  await bucket.configure({ pageSize: 5 });
  const asksBucket = async (name: string) => {
    await bucket.resetCounts();
    await runOrThrow('ls', ['-l', m.path(name)]);
    const { list, head } = await bucket.counts();
    t.ok(head <= 1, 'no request for each file');
    // Finding the directory takes one request, and listing it at least four.
    return list > 1;
  };

  t.strictSame([await asksBucket('large'), await asksBucket('large')], [true, true], 'too large to keep');
  for (const name of ['a', 'b', 'c']) await readdir(m.path(name));
  t.strictSame([await asksBucket('c'), await asksBucket('a')], [false, true], 'the oldest makes room');
  await bucket.put(bulkKey('a/', 20), '');
  t.equal((await readdir(m.path('a'))).length, 20);
  t.ok(await eventually(async () => (await readdir(m.path('a'))).length === 21), 'and each expires');
});
