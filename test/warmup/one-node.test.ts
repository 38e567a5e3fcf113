import { open, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { ERROR_CODES } from '../../management-api/replies.ts';
import { untilPassthrough } from '../namespace/support.ts';
import {
  bulkKey,
  eventually,
  fileMatchesSeed,
  killServer,
  mount,
  startBucket,
  untilServing,
} from '../support/index.ts';
import { bytesUnder, ended, evict, getsUnder, tasksOf, warm, warmup } from './support.ts';

const bucket = await startBucket(t);
const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 32, g_metadata_CacheEnable: true });
const Location = `127.0.0.1:${node.options.g_server_Port}`;
const reply = (result) => ({
  ErrorCode: 0,
  ErrorMessage: 'Request processed',
  Results: [{ ErrorCode: 0, Location, Path: 'models', ...result }],
});

t.test("load and stat answer in EFC's shapes, and a warmed tree needs no request at all", async (t) => {
  const big = { size: 9 * MiB, seed: 1 };
  await bucket.putAll({ 'models/big': big, 'models/sub/small': 'abc', 'models/empty': '', 'models2/other': 'x' });
  const stat = 'Successfully stat the warm up';
  t.strictSame(await warmup(node, 'stat', 'models'), reply({ ErrorMessage: stat, TaskInfos: [] }));

  const before = Date.now() * 1000;
  const ErrorMessage = "The warm up (models) is processing in the background. Use the 'stat' command to get status.";
  t.strictSame(await warmup(node, 'load', 'models'), reply({ ErrorMessage }));
  const { SubmitTime } = await ended(node, 'models');
  t.ok(SubmitTime >= before && SubmitTime <= Date.now() * 1000, 'in microseconds');
  const sizes = { CompletedSize: big.size + 3, TotalSize: big.size + 3 };
  const task = { ErrorCode: 0, ErrorMessage: '', IsDir: true, Path: 'models', Pattern: '', Status: 'completed' };
  const TaskInfos = [{ ...task, ...sizes, SubmitTime }];
  t.strictSame(await warmup(node, 'stat', 'models'), reply({ ErrorMessage: stat, TaskInfos }));
  t.same(await getsUnder(bucket, 'models2'), []);

  await bucket.resetCounts();
  t.ok(await fileMatchesSeed(node.path('models/big'), big));
  t.equal(await readFile(node.path('models/sub/small'), 'utf8'), 'abc');
  t.equal(await readFile(node.path('models/empty'), 'utf8'), '');
  t.same(await bucket.requests(), []);
});

t.test('locality counts what is cached, and evict drops it from the tiers and the kernel', async (t) => {
  const size = 9 * MiB + 3;
  const found = await node.get('/v1/locality?target_path=models,models/sub,models2');
  t.has(found, { objects: 4, total_bytes: size + 1, cached_bytes: size, nodes: [{ bytes: size }] });
  t.has(await evict(node, 'models'), { ErrorCode: 0, objects: 3, evicted_bytes: size });
  t.has(await node.get('/v1/locality?target_path=models'), { cached_bytes: 0 });
  for (const round of ['tiers', 'kernel pages']) {
    await bucket.resetCounts();
    t.equal(await readFile(node.path('models/sub/small'), 'utf8'), 'abc');
    t.ok(await bytesUnder(bucket, 'models/sub'), `not from the ${round}`);
    await eventually(async () => (await evict(node, 'models/sub/small')).evicted_bytes === 3);
  }
  t.has(await node.get('/v1/locality?target_path=nowhere'), { ErrorCode: ERROR_CODES.NOT_FOUND });
});

t.test('several paths get a result each, and a bad one does not stop the others', async (t) => {
  await bucket.putAll({ 'one file': '1', 'a,b/c': '22' });
  const { ErrorCode, Results } = await warmup(node, 'load', 'one file,/etc,a\\,b/,x/../y,');
  t.equal(ErrorCode, ERROR_CODES.BAD_INPUT);
  t.match(Results, [
    { Path: 'one file', ErrorCode: 0 },
    { Path: '/etc', ErrorCode: ERROR_CODES.BAD_INPUT, ErrorMessage: /absolute.*relative/ },
    { Path: 'a,b/', ErrorCode: 0 },
    { Path: 'x/../y', ErrorCode: ERROR_CODES.BAD_INPUT, ErrorMessage: /'\.\.'/ },
  ]);
  t.equal(Results.length, 4, 'the last comma does not stand for the root');
  t.has(await ended(node, 'one file'), { Status: 'completed', IsDir: false, TotalSize: 1 });
  t.has(await ended(node, './a\\,b'), { Status: 'completed', IsDir: true, TotalSize: 2 });
});

t.test('a pattern picks by name, in linear time', async (t) => {
  await bucket.putAll({ 'p/x.bin': '1', 'p/y.bin/z.txt': '22', 'p/d/w.bin': '4444', [`p/${'a'.repeat(200)}!`]: '' });
  t.has(await warm(node, 'p', { pattern: '\\.bin$' }), { Status: 'completed', Pattern: '\\.bin$', TotalSize: 5 });
  const unmatched = { Status: 'completed', TotalSize: 0, ErrorMessage: 'No file matches the pattern.' };
  t.has(await warm(node, 'p', { pattern: '^(a+)+$' }), unmatched);
  for (const pattern of ['*.bin', '(', '(a)\\1', '(.?){1000}(.?){1000}', 'a'.repeat(1001)]) {
    t.match(await warmup(node, 'load', 'p', { pattern }), { ErrorCode: 1, ErrorMessage: /^The pattern/ });
  }
  const patterns = async (more) => (await tasksOf(node, 'p', more)).map((task) => task.Pattern);
  t.same(await patterns(), ['^(a+)+$', '\\.bin$'], 'newest first');
  await sleep(1100);
  t.same(await patterns({ preceding_time: 1 }), []);
  t.match(await warmup(node, 'stat', 'p', { preceding_time: '-1' }), { ErrorCode: 1, ErrorMessage: /preceding_time/ });
});

t.test('a warm-up takes the files that the mount shows, and follows symlinks', async (t) => {
  const hidden = { 'odd/': 'm', 'odd//x': 'h', 'odd/../y': 'h', 'odd/./z': 'h', 'odd/a': 'shadowed' };
  const links = { 'odd/link': { symlinkTo: 'target' }, 'odd/dangling': { symlinkTo: 'gone' } };
  await bucket.putAll({ ...hidden, ...links, 'odd/a-b': '1', 'odd/a/x': '22', target: { size: 1000, seed: 2 } });
  await bucket.configure({ pageSize: 2, emptyPages: true });
  t.has(await warm(node, 'odd'), { Status: 'completed', TotalSize: 1003 });
  await bucket.configure({ pageSize: 1000, emptyPages: false });
  t.same(new Set((await getsUnder(bucket, 'odd')).map(({ key }) => key)), new Set(['odd/a-b', 'odd/a/x', 'odd/link']));
});

t.test('a link that cannot be followed spoils neither the rest of a warm-up, nor locality and evict', async (t) => {
  await bucket.putAll({ 'linked/barred': { symlinkTo: 'linked/plain' }, 'linked/plain': '123' });
  await bucket.fault({ key: 'linked/barred', status: 403, code: 'AccessDenied' });
  const denied = { Status: 'failed', ErrorCode: ERROR_CODES.DENIED, ErrorMessage: /"linked\/barred"/ };
  t.match(await warm(node, 'linked'), denied);
  await bucket.put('linked/double', { symlinkTo: 'linked/barred' });
  t.has(await node.get('/v1/locality?target_path=linked'), { objects: 3, cached_bytes: 3 });
  t.has(await evict(node, 'linked'), { ErrorCode: 0, evicted_bytes: 3 });
});

t.test('a link to a link fails a warm-up only after the rest is cached', async (t) => {
  const files = Object.fromEntries(Array.from({ length: 600 }, (_, index) => [`chain/file-${index}`, '123']));
  await bucket.putAll({ ...files, 'chain/a': { symlinkTo: 'chain/b' }, 'chain/b': { symlinkTo: 'chain/file-0' } });
  const failed = { Status: 'failed', ErrorCode: ERROR_CODES.UNAVAILABLE, ErrorMessage: /"chain\/a".*link to a link/ };
  t.match(await warm(node, 'chain'), failed);
  t.has(await node.get('/v1/locality?target_path=chain'), { objects: 602, cached_bytes: 601 * 3 });
});

t.test('a file is warmed although the policy refuses the listing below its name', async (t) => {
  await bucket.put('lone', '123');
  await bucket.fault({ operation: 'list', key: 'lone/', status: 403, code: 'AccessDenied' });
  t.has(await warm(node, 'lone'), { Status: 'completed', IsDir: false, TotalSize: 3 });
});

t.test('each failure says why', async (t) => {
  const failure = (code, ErrorMessage) => ({ Status: 'failed', ErrorCode: ERROR_CODES[code], ErrorMessage });
  t.match(await warm(node, 'model'), failure('NOT_FOUND', /no file or directory "model"/));

  await bucket.put('frozen/a', 'x', { storageClass: 'Archive' });
  t.match(await warm(node, 'frozen'), failure('ARCHIVED', /frozen\/a/));

  await bucket.put('huge', { size: 33 * MiB, seed: 3 });
  t.match(await warm(node, 'huge'), failure('NO_ROOM', /larger than the cache.*32 MiB/));
  t.equal(await bytesUnder(bucket, 'huge'), 0, 'a set that cannot fit evicts nothing');

  await bucket.put('moving', 'x');
  await bucket.fault({ operation: 'get', key: 'moving', status: 412, code: 'PreconditionFailed' });
  t.match(await warm(node, 'moving'), failure('STALE', /"moving" keeps changing/));
});

t.test('an object that is replaced during the task is fetched again', async (t) => {
  await bucket.putAll({ 'swap/a': 'old', 'swap/slow': 'x' });
  await bucket.fault({ operation: 'get', key: 'swap/slow', delayMs: 1500, count: 2 });
  await warmup(node, 'load', 'swap');
  await eventually(() => bytesUnder(bucket, 'swap/a'));
  await bucket.put('swap/a', 'newer');
  t.has(await ended(node, 'swap'), { Status: 'completed', TotalSize: 6 });
  await bucket.resetCounts();
  t.equal(await readFile(node.path('swap/a'), 'utf8'), 'newer');
  t.same(await bucket.requests(), []);
});

t.test('history, a cancel and an interrupted task outlive the serving process', async (t) => {
  await bucket.putAll({ 'paused/a': { size: 100 * KiB, seed: 4 }, 'dropped/a': 'x' });
  await bucket.fault({ operation: 'get', key: 'paused/a', hang: true });
  await bucket.fault({ operation: 'get', key: 'dropped/a', hang: true });
  await warmup(node, 'load', 'paused,dropped,paused');
  const [running, ...twins] = await tasksOf(node, 'paused');
  t.has(running, { Status: 'running', IsDir: true });
  t.same(twins, [], 'the same load twice is one task');
  t.has((await warmup(node, 'cancel', 'dropped')).Results, [
    { ErrorMessage: 'Successfully canceled the warm up tasks' },
  ]);
  t.has(await warmup(node, 'cancel', 'dropped'), { ErrorCode: ERROR_CODES.NOT_FOUND }, 'only a running task');
  const history = await tasksOf(node, 'p');

  await killServer(node);
  await bucket.clearFaults();
  await untilServing(node);
  const finished = { Status: 'completed', SubmitTime: running.SubmitTime, CompletedSize: 100 * KiB };
  t.has(await ended(node, 'paused'), finished);
  t.same(await tasksOf(node, 'p'), history);
  t.has(await ended(node, 'dropped'), { Status: 'canceled' });
  t.has(await node.get('/v1/locality?target_path=dropped'), { cached_bytes: 0 }, 'none resumes');
});

t.test('a set that fits by its sizes but evicts itself fails, and so does a mount with no tier', async (t) => {
  // Each file takes a whole page of the tier.
  await bucket.putBulk({ prefix: 'tiny/', count: 300, size: 100, seed: 5 });
  const [small, bare] = await Promise.all([
    mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 1 }, { prefix: 'tiny' }),
    mount(t, bucket),
  ]);
  t.match(await warm(small, ''), { Status: 'failed', ErrorCode: ERROR_CODES.NO_ROOM, Path: '', IsDir: true });
  t.has(await warm(small, bulkKey('', 7)), { Status: 'completed', TotalSize: 100 }, 'paths are under the prefix');
  t.match(await warm(bare, 'tiny'), { Status: 'failed', ErrorMessage: /No node .* has a cache tier.*CapacityMB/ });
});

t.test('with room for one model and a part of another', async (t) => {
  // More must be missing than the 16 stripes that a warm-up has under way.
  const tight = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 208 });
  const sizes = { v1: 184, v2: 184, a: 20, b: 20 };
  for (const [name, size] of Object.entries(sizes)) await bucket.put(name, { size: size * MiB, seed: 6 });
  const fetchedToWarm = async (name) => {
    await bucket.resetCounts();
    t.has(await warm(tight, name), { Status: 'completed' });
    return (await bytesUnder(bucket, name)) / MiB;
  };
  for (const name of ['v1', 'v2']) await fetchedToWarm(name);
  t.equal(await fetchedToWarm('v1'), 160, 'going back fetches only what is missing');

  for (const name of ['a', 'v1', 'b']) await fetchedToWarm(name);
  t.equal(await fetchedToWarm('v1'), 0, 'warming a cached model keeps it from the next eviction');
});

t.test('a set that does not fit beside an open file is given up after a round that gains nothing', async (t) => {
  const tight = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 72, prefetch_mb: 16 });
  await bucket.putAll({ served: { size: 48 * MiB, seed: 7 }, next: { size: 48 * MiB, seed: 8 } });
  await untilPassthrough(tight, 'served');
  await using _served = await open(tight.path('served'));
  t.match(await warm(tight, 'next'), { Status: 'failed', ErrorMessage: /^After 2 rounds.*files that are open/ });
});
