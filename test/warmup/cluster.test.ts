import { readFile } from 'node:fs/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { sum } from '../../agent/warmup/stripes.ts';
import { ERROR_CODES } from '../../management-api/replies.ts';
import { bulkKey, cluster, eventually, fileMatchesSeed, matchesSeed, mount, startBucket } from '../support/index.ts';
import { bytesUnder, ended, evict, tasksOf, warm, warmup } from './support.ts';

const bucket = await startBucket(t);
const settings = { g_tier_DadiMemCacheCapacityMB: 96 };
const { nodes, add, rootlist } = await cluster(t, bucket, 3, (index) => ({
  ...settings,
  g_metadata_CacheEnable: index === 2,
}));
const [first, second, third] = [...nodes];
const client = await add({ g_tier_DadiRootClientType: 2, g_tier_DadiMemCacheCapacityMB: undefined });
const addressOf = (node) => `127.0.0.1:${node.options.g_tier_DadiP2PPort}`;
const statusOf = (node) => node.get('/v1/status');

t.test('a set warmed through node 1 is completed on node 2, and read on node 3 with no bucket data', async (t) => {
  const model = { size: 40 * MiB + 1, seed: 1 };
  await bucket.put('models/weights', model);
  await warmup(first, 'load', 'models');
  t.has(await ended(second, 'models'), { Status: 'completed', CompletedSize: model.size, TotalSize: model.size });
  // A loaded machine races a second request against a slow one, so the totals are not exact.
  t.ok((await bytesUnder(bucket, 'models')) < 1.5 * model.size, 'the bucket sent it once');
  const crossed = (await Promise.all(nodes.map(statusOf))).map((status) => status.cluster.bytes_received);
  t.ok(sum(crossed) < model.size / 2, 'each owner fetched its own share');

  const found = await client.get('/v1/locality?target_path=models');
  t.has(found, { total_bytes: model.size, cached_bytes: model.size });
  t.ok(sum(found.nodes.map(({ bytes }) => bytes)) >= model.size);

  await bucket.resetCounts();
  t.ok(await fileMatchesSeed(third.path('models/weights'), model));
  t.same(await bucket.requests(), [], 'nor any other request, as its metadata cache is on');
  t.has(await first.get('/v1/locality?target_path=models'), { cached_bytes: model.size }, 'copies count once');

  t.has(await evict(second, 'models'), { ErrorCode: 0 });
  t.has(await first.get('/v1/locality?target_path=models'), { cached_bytes: 0 });
});

t.test('of 1,000 objects all are cached, or the task fails', async (t) => {
  await bucket.putBulk({ prefix: 'set/', count: 1000, size: KiB, seed: 100 });
  await bucket.configure({ deniedKeys: [bulkKey('set/', 500)] });
  t.match(await warm(client, 'set'), {
    Status: 'failed',
    ErrorCode: ERROR_CODES.DENIED,
    ErrorMessage: bulkKey('set/', 500),
    CompletedSize: 999 * KiB,
  });
  await bucket.configure({ deniedKeys: [] });
  t.has(await warm(client, 'set'), { Status: 'completed', CompletedSize: 1000 * KiB }, 'through a role 2 node');

  await bucket.resetCounts();
  const readers = Array.from({ length: 8 }, async (_, reader) => {
    for (let index = reader; index < 1000; index += 8) {
      const bytes = await readFile(third.path(bulkKey('set/', index)));
      if (bytes.length !== KiB || !matchesSeed(bytes, 100 + index, 0)) t.fail(`wrong bytes in file ${index}`);
    }
  });
  await Promise.all(readers);
  t.same(await bucket.requests(), []);
  for (const node of nodes) {
    t.same(
      (await tasksOf(node, 'set')).map(({ Status }) => Status),
      ['completed', 'failed'],
    );
  }
});

t.test('one load sent to every node at once is one task', async (t) => {
  await bucket.put('twice/a', 'x');
  await bucket.fault({ operation: 'get', key: 'twice/a', hang: true });
  await Promise.all(nodes.map((node) => warmup(node, 'load', 'twice')));
  for (const node of nodes)
    t.same(
      (await tasksOf(node, 'twice')).map(({ Status }) => Status),
      ['running'],
    );
  await warmup(first, 'cancel', 'twice');
});

t.test('any node cancels the task of a role 2 node, which then fetches no more', async (t) => {
  await bucket.putBulk({ prefix: 'slow/', count: 5000, size: 10, seed: 0 });
  await bucket.fault({ operation: 'get', keyPrefix: 'slow/', delayMs: 400 });
  await warmup(client, 'load', 'slow');
  await eventually(async () => (await tasksOf(first, 'slow'))[0].CompletedSize > 0);
  t.has(await warmup(second, 'cancel', 'slow'), { ErrorCode: 0 });
  for (const node of [first, third]) t.has(await tasksOf(node, 'slow'), [{ Status: 'canceled' }]);
  t.match((await third.get('/v1/warmup/tasks')).TaskInfos[0], { Path: 'slow', Status: 'canceled' });
  let last = { bytes: -1, since: 0 };
  await eventually(async () => {
    const bytes = await bytesUnder(bucket, 'slow/');
    if (bytes !== last.bytes) last = { bytes, since: Date.now() };
    return Date.now() - last.since > 1500;
  });
  t.ok(last.bytes < 5000 * 10);
  t.has(await tasksOf(client, 'slow'), [{ Status: 'canceled' }]);
});

t.test('a node that mounts a prefix shares the tasks under it, by its own paths, and sees no others', async (t) => {
  const options = { g_tier_DadiAddr: rootlist, g_tier_DadiRootClientType: 2 };
  const narrow = await mount(t, bucket, options, { prefix: 'set' });
  t.has(await tasksOf(narrow, ''), [{ Path: '', Status: 'completed' }, { Status: 'failed' }]);
  t.has(await warm(narrow, bulkKey('', 1)), { Status: 'completed' });
  t.has(await tasksOf(first, bulkKey('set/', 1)), [{ Status: 'completed' }]);
  const paths = (await narrow.get('/v1/warmup/tasks')).TaskInfos.map(({ Path }) => Path);
  t.same(paths, [bulkKey('', 1), '', '']);
});

t.test('the peer check gives the room on each member', async (t) => {
  const usage = [first, second, third].map((node) => ({ address: addressOf(node), capacity_bytes: 96 * MiB }));
  t.has(await client.get('/v1/peers/check'), { members: 3, nodes: usage });
});
