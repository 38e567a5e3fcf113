import { once } from 'node:events';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import t from 'tap';
import { KiB } from '../../agent/units.ts';
import { bulkKey, freePort, mount, startBucket, tempDir, tryMount } from '../support/index.ts';
import { bucketBytes, clusterTotals, readSet, stateOf, writeRootlist } from './mounted.ts';

const credentials = [
  { id: 'local-id', secret: 'local-secret' },
  { id: 'team', secret: 'team-secret', prefix: 'team/' },
  { id: 'revoked', secret: 'revoked-secret' },
];
const bucket = await startBucket(t, { credentials });
const dir = tempDir(t);
const [teamSet, otherSet] = ['team/', 'other/'].map((prefix) => ({ prefix, count: 30, size: KiB, seed: 1 }));
await Promise.all([teamSet, otherSet].map((set) => bucket.putBulk(set)));

async function save(name, text) {
  await writeFile(`${dir}/${name}`, text, { mode: 0o600 });
  return `${dir}/${name}`;
}

/** Options for `count` members of a new list. */
async function listed(name, count) {
  const ports = await Promise.all(Array.from({ length: count }, freePort));
  await writeRootlist(`${dir}/${name}`, ports);
  const shared = { g_tier_DadiAddr: `${dir}/${name}`, g_tier_DadiMemCacheCapacityMB: 8, g_metadata_CacheEnable: true };
  return ports.map((port) => ({ ...shared, g_tier_DadiP2PPort: port }));
}

t.test('by default the bucket decides', async (t) => {
  const options = await listed('by-bucket', 3);
  const [owner, team, revoked] = await Promise.all([
    mount(t, bucket, options[0]),
    mount(t, bucket, { ...options[1], passwd_file: await save('team', 'team:team-secret') }, { prefix: 'team' }),
    mount(t, bucket, { ...options[2], passwd_file: await save('revoked', 'revoked:revoked-secret') }),
  ]);
  // With the names known, its reads get as far as asking peers.
  await readdir(revoked.path('team'));
  await bucket.configure({ credentials: credentials.slice(0, 2) });

  await readSet(owner, otherSet);
  t.same(await clusterTotals([team], 'bytes_sent'), [0]);
  t.equal((await team.get('/v1/tier')).tier_root_read_source, 0, 'nothing outside its prefix is asked of a node');
  await readSet(owner, teamSet);
  t.equal(await bucketBytes(bucket, () => readSet(team, teamSet, { root: 'team/' })), 0, 'the rest is shared');

  const reads = Array.from({ length: teamSet.count }, (_, index) => readFile(revoked.path(bulkKey('team/', index))));
  t.notOk((await Promise.allSettled(reads)).some(({ status }) => status === 'fulfilled'));
  t.same(await clusterTotals([revoked], 'bytes_received'), [0], 'refused credentials get no block');
  t.match(await stateOf(revoked, owner), { state: 'refused', problem: /bucket refuses the credentials of this node/ });
  t.match(await stateOf(owner, revoked), { state: 'refused', problem: /bucket refuses the credentials of the peer/ });
});

t.test('a port in use fails the mount, with the cure', async (t) => {
  const [options] = await listed('busy', 1);
  const squatter = createServer().listen(options.g_tier_DadiP2PPort, '127.0.0.1');
  t.teardown(() => squatter.close());
  await once(squatter, 'listening');
  const { code, stderr } = await tryMount(t, bucket, options);
  t.not(code, 0);
  t.match(stderr, /in use.*g_tier_DadiP2PPort/);
});
