import { open, readFile, rename, writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { ERROR_CODES } from '../../management-api/replies.ts';
import { untilGone } from '../life/support.ts';
import { bulkKey, cluster, eventually, startBucket } from '../support/index.ts';
import { bytesUnder, ended, evict, tasksOf, warm, warmup } from './support.ts';

const bucket = await startBucket(t);
// The last member stores nothing.
const { nodes, rootlist, add } = await cluster(t, bucket, 4, (index) => ({
  g_tier_DadiMemCacheCapacityMB: index < 3 ? 16 : 0,
}));
const [first, second, doomed, bare] = nodes;
const addressOf = (node) => `127.0.0.1:${node.options.g_tier_DadiP2PPort}`;

async function bytesFetchedToRead(node, prefix, count) {
  await bucket.resetCounts();
  for (let index = 0; index < count; index++) await readFile(node.path(bulkKey(prefix, index)));
  return bytesUnder(bucket, prefix);
}

t.test('a member that stores nothing passes its share on, and readers find it', async (t) => {
  await bucket.putBulk({ prefix: 'spread/', count: 40, size: KiB, seed: 0 });
  t.has(await warm(bare, 'spread'), { Status: 'completed' });
  t.equal(await bytesFetchedToRead(first, 'spread/', 40), 0);
  t.equal(await bytesFetchedToRead(bare, 'spread/', 40), 0);
});

async function terminateWhileBusy(node, path) {
  await using _busy = await open(node.path(`${path}/a`));
  const { supervisor_pid } = await node.get('/v1/status');
  process.kill(supervisor_pid, 'SIGTERM');
  await untilGone([supervisor_pid]);
}

for (const [how, leave] of Object.entries({ umount: (node) => node.stop(), SIGTERM: terminateWhileBusy })) {
  t.test(`${how} ends its node's task at once, so that a new load does not join it`, async (t) => {
    await bucket.put(`${how}/a`, 'x');
    const leaving = await add({ g_tier_DadiRootClientType: 2, g_metadata_CacheEnable: true });
    await bucket.fault({ operation: 'get', key: `${how}/a`, hang: true });
    await warmup(leaving, 'load', how);
    await leave(leaving, how);
    t.match(await tasksOf(first, how), [{ Status: 'failed', ErrorMessage: /has unmounted the path/ }]);
    await bucket.clearFaults();
    t.has(await warm(first, how), { Status: 'completed' });
  });
}

t.test('a node freezes in the middle of two tasks, one of them its own', async (t) => {
  await bucket.putBulk({ prefix: 'redone/', count: 60, size: KiB, seed: 0 });
  await bucket.put('orphan/a', 'x');
  await bucket.fault({ operation: 'get', keyPrefix: 'redone/', skip: 30, hang: true });
  await bucket.fault({ operation: 'get', key: 'orphan/a', hang: true });
  await warmup(doomed, 'load', 'orphan');
  await warmup(first, 'load', 'redone');
  await eventually(async () => (await bytesUnder(bucket, 'redone/')) >= 25 * KiB);
  const { pid, supervisor_pid } = await doomed.get('/v1/status');
  const signal = (name) => [supervisor_pid, pid].map((each) => process.kill(each, name));
  signal('SIGSTOP');
  try {
    await bucket.clearFaults();
    t.has(await ended(second, 'redone'), { Status: 'completed', CompletedSize: 60 * KiB }, 'its share is redone');
    t.equal(await bytesFetchedToRead(second, 'redone/', 60), 0);

    await bucket.putBulk({ prefix: 'large/', count: 40, size: MiB, seed: 0 });
    const noRoom = {
      Status: 'failed',
      ErrorMessage: `${addressOf(doomed)} was lost, and its share could not be redone`,
    };
    t.match(await warm(first, 'large'), noRoom);
    t.match(await evict(first, 'spread'), { ErrorCode: ERROR_CODES.UNAVAILABLE, ErrorMessage: addressOf(doomed) });

    const lost = { Status: 'failed', ErrorCode: ERROR_CODES.UNAVAILABLE, ErrorMessage: /has been silent/ };
    t.match(await ended(first, 'orphan'), lost, 'its own task does not stay running');
    t.match(await tasksOf(second, 'orphan'), [lost]);
  } finally {
    signal('SIGCONT');
  }
});

t.test('locality counts by zone, and history follows the rootlist to members that kept none of it', async (t) => {
  const relist = async (lines) => {
    await writeFile(`${rootlist}.new`, lines.join('\n'));
    await rename(`${rootlist}.new`, rootlist);
    await eventually(async () => (await first.get('/v1/peers/check')).members === lines.length);
  };
  await relist([`1:${addressOf(first)} zone=a`, `2:${addressOf(second)} zone=a`]);
  const { zones, cached_bytes } = await first.get('/v1/locality?target_path=redone');
  t.same([cached_bytes, zones], [60 * KiB, { a: 60 * KiB }]);

  const task = await warm(first, bulkKey('redone/', 0));
  await relist([`4:${addressOf(bare)}`]);
  await eventually(async () => (await bare.get('/v1/peers/check')).members === 1);
  t.same(await eventually(async () => (await tasksOf(bare, task.Path))[0]), task);

  await bare.stop();
  await eventually(async () => (await warmup(first, 'stat', 'other')).ErrorCode === ERROR_CODES.UNAVAILABLE);
});
