import { spawn } from 'node:child_process';
import { open } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { tierOf } from '../cache/local-cache.ts';
import { outcome, passthroughOpens } from '../namespace/support.ts';
import { eventually, fileMatchesSeed, killServer, mount, runOrThrow, startBucket, tempDir } from '../support/index.ts';
import { evict } from '../warmup/support.ts';

const MODEL = { size: 40 * MiB + 3, seed: 1 };
const bucket = await startBucket(t);
const node = await mount(t, bucket, { fetch_on_open: '*.model', g_tier_DadiMemCacheCapacityMB: 64, prefetch_mb: 16 });

/** The agent's own count, which leaves out raced requests. */
const fetched = async () => (await node.get('/v1/tier')).tier_root_read_source_bytes;
const untilCached = (bytes) => eventually(async () => (await tierOf(node)).used_bytes >= bytes);

async function put(name, content = MODEL) {
  await bucket.put(name, content);
  return node.path(name);
}

t.beforeEach(async () => {
  await bucket.clearFaults();
  await evict(node, '');
  await node.get('/v1/tier/clear');
});

t.test('the first opens of a file share one fetch, and are all handed to the kernel', async (t) => {
  const path = await put('first.MODEL');
  const before = await passthroughOpens(node);
  t.same(await Promise.all([1, 2, 3].map(() => fileMatchesSeed(path, MODEL))), [true, true, true]);
  t.equal(await passthroughOpens(node), before + 3);
  t.has(await node.get('/v1/tier'), { tier_read: 0, tier_root_read_source_bytes: MODEL.size });
});

t.test('a file of another name, or one larger than the tier, is not fetched', async (t) => {
  for (const path of [await put('a.model.bin'), await put('large.model', { size: 65 * MiB, seed: 2 })]) {
    await (await open(path)).close();
  }
  t.equal(await fetched(), 0);
});

t.test('older data makes room', async (t) => {
  t.ok(await fileMatchesSeed(await put('older.model'), MODEL));
  const before = await passthroughOpens(node);
  t.ok(await fileMatchesSeed(await put('newer.model'), MODEL));
  t.equal(await passthroughOpens(node), before + 1);
});

t.test('where open files leave too little room, it stops early and reads go through the agent', async (t) => {
  await using _most = await open(await put('most.model', { size: 52 * MiB, seed: 2 }));
  const path = await put('crowded.model');
  await node.get('/v1/tier/clear');
  for (let time = 0; time < 5; time++) await (await open(path)).close();
  t.ok((await fetched()) <= 28 * MiB, `five opens fetched ${(await fetched()) / MiB} MiB`);
  t.ok(await fileMatchesSeed(path, MODEL));
});

t.test('a refusal is left for the read to report', async (t) => {
  const path = await put('refused.model');
  await bucket.fault({ operation: 'get', fromByte: 16 * MiB, status: 403, code: 'AccessDenied' });
  await using file = await open(path);
  t.ok((await fetched()) < MODEL.size);
  t.equal(await outcome(file.read({ position: 32 * MiB })), 'EACCES');
});

t.test('a signal ends the wait, and the open succeeds', async (t) => {
  const path = await put('signalled.model');
  await bucket.fault({ operation: 'get', delayMs: 1000 });
  // Python's own open would hide an EINTR.
  const script = `
import ctypes, signal, sys
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 1.5)
print(ctypes.CDLL(None).open(sys.argv[1].encode(), 0) >= 0)`;
  t.equal(await runOrThrow('python3', ['-c', script, path]), 'True\n');
  t.ok((await fetched()) < MODEL.size);
  await bucket.clearFaults();
  t.ok(await fileMatchesSeed(path, MODEL));
});

t.test('a waiter that is killed leaves the others waiting', async (t) => {
  const path = await put('shared.model');
  await bucket.fault({ operation: 'get', delayMs: 500 });
  const before = await passthroughOpens(node);
  const victim = spawn('cat', [path], { stdio: 'ignore' });
  await untilCached(8 * MiB);
  const opening = open(path);
  await untilCached(16 * MiB);
  victim.kill('SIGKILL');
  await using _file = await opening;
  t.equal(await passthroughOpens(node), before + 1);
});

t.test('a waiting open outlives the serving process', async (t) => {
  const path = await put('crashed.model');
  await bucket.fault({ operation: 'get', fromByte: 16 * MiB, hang: true });
  const reading = fileMatchesSeed(path, MODEL);
  await untilCached(16 * MiB);
  await killServer(node);
  await bucket.clearFaults();
  t.ok(await reading);
});

t.test('with several disk directories, a file stays in one', async (t) => {
  const directories = { g_tier_DadiDiskCachePath: `${tempDir(t)}:${tempDir(t)}`, g_tier_DadiDiskCacheCapacityMB: 10 };
  const onDisks = await mount(t, bucket, { fetch_on_open: '*', ...directories });
  for (const seed of [1, 2, 3]) {
    const content = { size: 7 * MiB, seed };
    await bucket.put(`part-${seed}`, content);
    t.ok(await fileMatchesSeed(onDisks.path(`part-${seed}`), content));
  }
  t.equal(await passthroughOpens(onDisks), 3);
});
