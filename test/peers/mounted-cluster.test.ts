import { hash } from 'node:crypto';
import { readdir } from 'node:fs/promises';
import t from 'tap';
import { removeDeadHomes } from '../../agent/supervisor/agent-home.ts';
import { KiB, MiB } from '../../agent/units.ts';
import { makeObject } from '../../demo/bucket/objects.ts';
import { rangeMatches } from '../../demo/files.ts';
import {
  EFC_CLI,
  eventually,
  fileMatchesSeed,
  freePort,
  killServer,
  mount,
  runOrThrow,
  seededBytes,
  startBucket,
  tempDir,
  untilServing,
} from '../support/index.ts';
import { evict } from '../warmup/support.ts';
import {
  addressOf,
  bucketBytes,
  clusterTotals,
  listsInForce,
  putSet,
  readSet,
  stateOf,
  writeRootlist,
} from './mounted.ts';

const CAPACITY_MB = 12;
const bucket = await startBucket(t, { latencyMs: 5 });
const rootlist = `${tempDir(t)}/rootlist`;
const ports = await Promise.all([1, 2, 3, 4].map(freePort));
await writeRootlist(rootlist, ports.slice(0, 3));
const shared = { g_tier_DadiAddr: rootlist, g_metadata_CacheEnable: true };
const member = (port) => mount(t, bucket, { ...shared, g_tier_DadiP2PPort: port, g_tier_DadiMemCacheCapacityMB: 128 });
// The role 2 node stores nothing, so what it reads shows what the cluster holds.
const [first, client] = await Promise.all([
  member(ports[0]),
  mount(t, bucket, { ...shared, g_tier_DadiRootClientType: 2 }),
]);
const nodes = [first];

t.test('nodes start in any order, and one that comes up is used at once', async (t) => {
  await readSet(first, await putSet(bucket, 'early/', 40, KiB));
  t.ok((await first.get('/v1/tier')).tier_direct_read > 0, 'the first stands in for the absent ones');
  nodes.push(...(await Promise.all([member(ports[1]), member(ports[2])])));
  await first.get('/v1/tier/clear');
  await readSet(first, await putSet(bucket, 'late/', 40, KiB));
  t.equal((await first.get('/v1/tier')).tier_direct_read, 0);
  for (const node of nodes) t.ok((await node.get('/v1/tier')).tier_root_read_source > 0);
});

t.test('three nodes with eight readers each start on one cold file', async (t) => {
  const big = { size: 64 * MiB, seed: 7 };
  await bucket.put('big', big);
  const eighths = Array.from({ length: 8 }, (_, index) => [(index * big.size) / 8, ((index + 1) * big.size) / 8]);
  const readers = nodes.flatMap((node) =>
    eighths.map((range) => () => rangeMatches(node.path('big'), makeObject(big), ...range)),
  );
  const read = async () => t.ok((await Promise.all(readers.map((reader) => reader()))).every(Boolean));
  const sent = await bucketBytes(bucket, read);
  t.ok(sent <= 1.05 * big.size, `the bucket sent ${sent / big.size} times its size`);
});

t.test('512 reads at once of what one peer holds need no bucket', async (t) => {
  const one = { size: 8 * MiB, seed: 8 };
  await bucket.put('one-stripe', one);
  await fileMatchesSeed(first.path('one-stripe'), one);
  const args = [`${import.meta.dirname}/read-at-once.ts`, client.path('one-stripe')];
  const read = async () => {
    const printed = await runOrThrow(process.execPath, args, { env: { UV_THREADPOOL_SIZE: '512' } });
    t.equal(printed.trim(), hash('sha256', seededBytes(one.seed, one.size, 0)));
  };
  t.equal(await bucketBytes(bucket, read), 0);
  t.equal((await client.get('/v1/tier')).tier_direct_read, 0);
});

const dataSet = { prefix: 'set/', count: 192, size: (2 * CAPACITY_MB * MiB) / 192, seed: 1 };

t.test('nodes that work through a listed directory fetch it between them, though none has room for it', async (t) => {
  await evict(first, '');
  const shrink = (node) =>
    runOrThrow(EFC_CLI, ['update', node.dir, '-o', `g_tier_DadiMemCacheCapacityMB=${CAPACITY_MB}`]);
  await Promise.all(nodes.map(shrink));
  const listed = await putSet(bucket, 'listed/', 4 * dataSet.count, dataSet.size / 4);
  await Promise.all(nodes.map((node) => readdir(node.path('listed'))));
  const isCached = async () => {
    await Promise.all(nodes.map((node) => readSet(node, { ...listed, count: 8 })));
    const { cached_bytes, total_bytes } = await first.get('/v1/locality?target_path=listed');
    // Copies may take the room of a node's last few own files while those are under way.
    return cached_bytes > 0.8 * total_bytes;
  };
  t.ok(await eventually(isCached), 'after reads of eight files');
  await evict(first, 'listed');
});

t.test("a set of twice one node's capacity needs no bucket data in its second epoch", async (t) => {
  await bucket.putBulk(dataSet);
  await readSet(nodes[0], dataSet);
  t.equal(await bucketBytes(bucket, () => readSet(nodes[1], dataSet)), 0);
});

t.test('adding a node, then taking one off the list, each refetch at most 2%', async (t) => {
  const limit = 0.02 * dataSet.count * dataSet.size;
  await writeRootlist(rootlist, ports);
  nodes.push(await member(ports[3]));
  await listsInForce([...nodes, client], 4);
  const afterAdding = await bucketBytes(bucket, () => readSet(nodes[3], dataSet));
  t.ok(afterAdding <= limit, `${afterAdding} bytes`);

  await writeRootlist(rootlist, ports.slice(1));
  await listsInForce([...nodes, client], 3);
  const [sentBefore] = await clusterTotals([first], 'bytes_sent');
  const afterRemoving = await bucketBytes(bucket, () => readSet(client, dataSet));
  t.ok(afterRemoving <= limit, `${afterRemoving} bytes`);
  t.ok((await clusterTotals([first], 'bytes_sent'))[0] > sentBefore, 'the unlisted node still serves');
});

t.test('a node that is off the list outlives a crash, and still uses the cluster', async (t) => {
  await killServer(first);
  await untilServing(first);
  t.equal((await first.get('/v1/status')).cluster.self, addressOf(first));
  await readSet(first, await putSet(bucket, 'after-crash/', 20, KiB));
  t.ok((await clusterTotals([first], 'bytes_received'))[0] > 0);
});

t.test('a node dies during a read', async (t) => {
  const set = await putSet(bucket, 'cold/', 120, 16 * KiB);
  const victim = nodes[1];
  t.teardown(removeDeadHomes);
  await client.get('/v1/tier/clear');
  await bucket.resetCounts();
  const reading = readSet(client, set, { readers: 1 });
  await eventually(async () => (await bucket.counts()).get >= 5);
  for (const pid of victim.pids()) process.kill(pid, 'SIGKILL');
  await reading;
  const tiers = await Promise.all([client, nodes[2], nodes[3]].map((node) => node.get('/v1/tier')));
  t.ok(tiers[1].tier_direct_read + tiers[2].tier_direct_read > 0, 'its stand-ins go to the bucket');
  t.match(await stateOf(client, victim), { state: 'down' });
});
