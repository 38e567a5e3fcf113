// A full cache evicts the rest of a file to store its start, and a reader could find each block gone as it gets there.
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { bulkKey, eventually, fileMatchesSeed, mount, runOrThrow, startBucket } from '../support/index.ts';
import { bytesUnder, getsUnder } from '../warmup/support.ts';

const bucket = await startBucket(t, { latencyMs: 10 });
const PAST_PAGE_CACHE = 'for f in "$0"/*; do dd if="$f" of=/dev/null bs=1M iflag=direct status=none || exit; done';

/** Gives a reader of all the files in order, which returns what the bucket was asked for meanwhile. */
async function published(prefix, count, size) {
  await bucket.putBulk({ prefix, count, size });
  return async (node) => {
    await bucket.resetCounts();
    await runOrThrow('sh', ['-c', PAST_PAGE_CACHE, node.path(prefix)]);
    return { requests: (await getsUnder(bucket, prefix)).length, mebibytes: (await bytesUnder(bucket, prefix)) / MiB };
  };
}

for (const options of [{}, { fetch_on_open: '*' }]) {
  t.test(`going back to a model fetches only what was evicted, with ${JSON.stringify(options)}`, async (t) => {
    const [readOld, readNew] = [await published('old/', 1, 64 * MiB), await published('new/', 1, 64 * MiB)];
    const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 112, prefetch_mb: 32, ...options });
    await readOld(node);
    await readNew(node);
    await eventually(async () => (await node.get('/v1/locality?target_path=new')).cached_bytes === 64 * MiB);
    const { mebibytes } = await readOld(node);
    t.ok(mebibytes >= 16 && mebibytes < 24, `${mebibytes} MiB`);
  });
}

for (const [reach, options] of [
  ['part', { prefetch_mb: 128 }],
  ['all', {}],
]) {
  t.test(`a file a little larger than the cache keeps its read-ahead, which spans ${reach} of that`, async (t) => {
    const read = await published('large/', 1, 180 * MiB);
    const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 130, ...options });
    await read(node);
    for (const pass of [2, 3]) {
      const { requests } = await read(node);
      t.ok(requests < 100, `pass ${pass} makes ${requests} requests, and not one for each block`);
    }
    t.ok(await fileMatchesSeed(node.path(bulkKey('large/', 0)), { size: 180 * MiB, seed: 0 }));
  });
}

t.test('so do files in order that are a little too many for it', async (t) => {
  const read = await published('medium/', 60, 3 * MiB);
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 168, g_metadata_CacheEnable: true });
  await read(node);
  const { mebibytes } = await read(node);
  t.ok(mebibytes < 170, `${mebibytes} MiB of 180 are fetched again`);
});
