import { writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB } from '../../agent/units.ts';
import { eventually, freePort, mount, startBucket, tempDir } from '../support/index.ts';
import { bucketBytes, clusterTotals, listsInForce, putSet, readSet, stateOf, writeRootlist } from './mounted.ts';

const bucket = await startBucket(t);
const dir = tempDir(t);
const ports = await Promise.all([0, 1, 2].map(freePort));
const entries = [`${ports[0]} zone=a weight=6`, `${ports[1]} zone=b`, `${ports[2]} zone=b`];
const options = { g_tier_DadiMemCacheCapacityMB: 16, g_metadata_CacheEnable: true, peer_encryption: 'no' };
const keys = ['0123456789abcdef\n', '\ufeff 0123456789abcdef\r\n\r\n', '0123456789abcdef'];
// Each node has its own copy of the list and the key. The one in zone a only serves.
const nodes = await Promise.all(
  ports.map(async (port, index) => {
    await writeRootlist(`${dir}/${index}`, entries);
    await writeFile(`${dir}/${index}.key`, keys[index], { mode: 0o600 });
    const own = { peer_key_file: `${dir}/${index}.key`, g_tier_DadiAddr: `${dir}/${index}`, g_tier_DadiP2PPort: port };
    return mount(t, bucket, { ...options, ...own, g_tier_DadiRootClientType: index === 0 ? 1 : 0 });
  }),
);
const [heavy, ...light] = nodes;

t.test('over lanes in the clear, a stripe leaves the bucket once and enters a zone once', async (t) => {
  const set = await putSet(bucket, 'zones/', 160, 16 * KiB);
  const total = set.count * set.size;
  const fetched = await bucketBytes(bucket, () => Promise.all(light.map((node) => readSet(node, set))));
  const tiers = await Promise.all(nodes.map((node) => node.get('/v1/tier')));
  const fetches = tiers.reduce((sum, tier) => sum + tier.tier_root_read_source + tier.tier_direct_read, 0);
  t.equal(fetches, set.count);
  // On a busy machine, a fetch whose request is slow races it with a second one.
  t.ok(fetched <= 1.05 * total, `the bucket sent ${fetched / total} times the set`);
  const owned = tiers[0].tier_root_read_source_bytes;
  t.same(await clusterTotals([heavy], 'bytes_sent'), [owned], 'zone a sends what it owns, once');
  t.ok(owned > 0.55 * total && owned < 0.92 * total, `6 of 8 parts of the weight own ${owned / total} of the data`);
});

t.test('a node with the wrong key gets no block', async (t) => {
  const set = await putSet(bucket, 'secret/', 10, 16 * KiB);
  await readSet(light[0], set);
  await writeFile(`${dir}/wrong.key`, 'fedcba9876543210\n', { mode: 0o600 });
  const stranger = await mount(t, bucket, {
    g_tier_DadiAddr: `${dir}/0`,
    g_tier_DadiRootClientType: 2,
    peer_key_file: `${dir}/wrong.key`,
  });
  t.ok((await bucketBytes(bucket, () => readSet(stranger, set))) >= set.count * set.size);
  t.same(await clusterTotals([stranger], 'bytes_received'), [0]);
  t.match(await stateOf(stranger, heavy), { state: 'refused', problem: /different key/ });
});

t.test('role 1 reads from its own tiers and the bucket', async (t) => {
  const set = await putSet(bucket, 'role-1/', 60, 16 * KiB);
  await readSet(light[0], set);
  const before = await clusterTotals([heavy], 'bytes_received');
  const sent = await bucketBytes(bucket, () => readSet(heavy, set));
  t.ok(sent > 0 && sent < set.count * set.size);
  t.same(await clusterTotals([heavy], 'bytes_received'), before);
});

t.test('nodes whose lists differ read right and say so', async (t) => {
  // Each of the two takes the other for the owner of nearly everything.
  await writeRootlist(`${dir}/1`, [ports[1], `${ports[2]} weight=100`]);
  await writeRootlist(`${dir}/2`, [`${ports[1]} weight=100`, ports[2]]);
  await listsInForce(light, 2);
  const set = await putSet(bucket, 'differ/', 60, 16 * KiB);
  await Promise.all(light.map((node) => readSet(node, set)));
  const differs = async () => [await stateOf(light[0], light[1]), await stateOf(light[1], light[0])];
  t.match(
    await differs(),
    [0, 1].map(() => ({ state: 'up', rootlist_differs: true })),
  );
  await writeRootlist(`${dir}/2`, [ports[1], `${ports[2]} weight=100`]);
  await eventually(async () => (await differs()).every((peer) => !peer.rootlist_differs));
});
