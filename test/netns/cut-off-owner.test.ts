// The only owner loses its way to the bucket, while a node that stores nothing still reaches both.
import { readdir, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB } from '../../agent/units.ts';
import { bulkKey, eventually, fileMatchesSeed, scratchOf } from '../support/index.ts';
import { startNetworkCluster } from './cluster.ts';

const SIZE = 50 * KiB;
const { bucket, nodes, warm } = await startNetworkCluster(scratchOf(t), [
  { g_tier_DadiRootClientType: 2, g_metadata_CacheEnable: true },
  { g_tier_DadiMemCacheCapacityMB: 16 },
]);
const [user, owner] = nodes;
for (const prefix of ['held/', 'cold/', 'later/']) await bucket.putBulk({ prefix, count: 100, size: SIZE });
await warm('held');
const reads = (prefix, seed) => fileMatchesSeed(`${user.dir}/${bulkKey(prefix, seed)}`, { size: SIZE, seed });

t.test('one object that keeps failing does not cut its owner off', async (t) => {
  await bucket.putAll({ broken: 'x', sound: { size: SIZE, seed: 1 } });
  await readdir(user.dir);
  for (const operation of ['get', 'head']) await bucket.fault({ operation, key: 'broken', status: 500 });
  const reading = readFile(`${user.dir}/broken`, 'utf8');
  await eventually(async () => (await user.tier()).tier_direct_read > 0);
  await eventually(async () =>
    (await bucket.requests()).some(({ operation, key }) => operation === 'list' && key === 'broken'),
  );
  await sleep(500);
  t.ok(await fileMatchesSeed(`${user.dir}/sound`, { size: SIZE, seed: 1 }));
  t.equal((await user.tier()).tier_direct_read, 1);
  await bucket.clearFaults();
  t.equal(await reading, 'x');
});

t.test('an owner that is cut off from the bucket costs one delay', async (t) => {
  const port = new URL(bucket.endpoint).port;
  const rule = `chain out { type filter hook output priority 0; tcp dport ${port} reject with tcp reset; }`;
  await owner.host.run('nft', [`table inet cut { ${rule}; }`]);

  let stalls = 0;
  for (const seed of [0, 40, 10, 70]) {
    const startedAt = performance.now();
    t.ok(await reads('cold/', seed));
    stalls += Number(performance.now() - startedAt > 4500);
  }
  t.ok(stalls <= 1, `${stalls} reads waited until the owner gave up`);

  await bucket.resetCounts();
  t.ok(await reads('held/', 0));
  t.equal((await bucket.counts()).bytes, 0, 'what the owner holds still comes from it');

  await owner.host.run('nft', ['delete table inet cut']);
  let next = 0;
  const fetchesAgain = async () => {
    const before = (await user.tier()).tier_direct_read;
    return (await reads('later/', next++ % 100)) && (await user.tier()).tier_direct_read === before;
  };
  await t.resolves(eventually(fetchesAgain), 'it fetches for others again once it can');
});
