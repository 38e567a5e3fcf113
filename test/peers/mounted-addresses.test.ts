import { writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB } from '../../agent/units.ts';
import { freePort, mount, startBucket, tempDir } from '../support/index.ts';
import { clusterTotals, putSet, readSet } from './mounted.ts';

const bucket = await startBucket(t);
const rootlist = `${tempDir(t)}/rootlist`;
const ports = await Promise.all([1, 2].map(freePort));
await writeFile(rootlist, `1:LocalHost:${ports[0]}\n2:[0:0::1]:${ports[1]}\n`);
const addresses = [`localhost:${ports[0]}`, `[::1]:${ports[1]}`];
const options = { g_tier_DadiAddr: rootlist, g_tier_DadiMemCacheCapacityMB: 16 };
const nodes = await Promise.all(ports.map((port) => mount(t, bucket, { ...options, g_tier_DadiP2PPort: port })));

t.test('a node listed by host name and one listed by IPv6 address share their caches', async (t) => {
  const set = await putSet(bucket, 'set/', 40, 16 * KiB);
  for (const node of nodes) await readSet(node, set);
  t.same(await clusterTotals(nodes, 'self'), addresses);
  const tiers = await Promise.all(nodes.map((node) => node.get('/v1/tier')));
  t.equal(tiers[0].tier_root_read_source + tiers[1].tier_root_read_source, set.count);
  t.equal(tiers[0].tier_direct_read + tiers[1].tier_direct_read, 0);
  for (const sent of await clusterTotals(nodes, 'bytes_sent')) t.ok(sent > 0);

  for (const node of nodes) {
    const { nodes: holders } = await node.get('/v1/locality?target_path=set');
    t.same(
      holders.filter(({ bytes }) => bytes > 0).map(({ address }) => address),
      addresses,
      'calls reach both',
    );
  }
});
