import { open } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { freezableDisk, onDisk, whileFrozen } from '../cache/disks.ts';
import { tierOf } from '../cache/local-cache.ts';
import { outcome, passthroughOpens } from '../namespace/support.ts';
import { eventually, fileMatchesSeed, mount, runOrThrow, seededBytes, startBucket, tempDir } from '../support/index.ts';

const MODEL = { size: 40 * MiB + 3, seed: 1 };
const NEWER = { size: 30 * MiB + 5, seed: 2 };
const IN_MEMORY = { g_tier_DadiMemCacheCapacityMB: 128 };

async function setUp(t, options, settings = {}) {
  const bucket = await startBucket(t, settings);
  await bucket.put('model', MODEL);
  const node = await mount(t, bucket, { fetch_on_open: '*', prefetch_mb: 16, ...options });
  return { bucket, node, path: node.path('model') };
}

t.jobs = 4;

t.test('a disk that hangs ends the wait', async (t) => {
  const dir = await freezableDisk(t);
  const { node, path } = await setUp(t, onDisk(dir));
  await whileFrozen(dir, async () => {
    t.ok(await fileMatchesSeed(path, MODEL));
    t.match((await tierOf(node)).problem, /no answer/);
  });
});

t.test('a disk that fills ends the wait', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', '-o', 'size=20m', 'tmpfs', dir]);
  const { node, path } = await setUp(t, onDisk(dir));
  t.ok(await fileMatchesSeed(path, MODEL));
  t.equal(await passthroughOpens(node), 0);
});

t.test('connections that break are made good within the wait, over HTTPS', async (t) => {
  const { bucket, node, path } = await setUp(t, IN_MEMORY, { https: true });
  await bucket.fault({ operation: 'get', fromByte: 8 * MiB, cut: true, count: 2 });
  t.ok(await fileMatchesSeed(path, MODEL));
  t.equal(await passthroughOpens(node), 1);
});

for (const g_metadata_CacheEnable of [false, true]) {
  t.test(`g_metadata_CacheEnable=${g_metadata_CacheEnable}`, async (t) => {
    const { bucket, node, path } = await setUp(t, { ...IN_MEMORY, g_metadata_CacheEnable });
    t.afterEach(() => bucket.clearFaults());

    /** Starts opens of a new object, and returns them once its start is cached and the rest is held back. */
    async function openStalled(key, count) {
      await bucket.put(key, MODEL);
      await bucket.fault({ operation: 'get', fromByte: 8 * MiB, delayMs: 1000 });
      const before = (await tierOf(node)).used_bytes;
      const opens = Array.from({ length: count }, () => open(node.path(key)));
      await eventually(async () => (await tierOf(node)).used_bytes > before);
      return opens;
    }

    await t.test('opens that wait for a replaced object get the new one', async (t) => {
      const opens = await openStalled('replaced', 2);
      await bucket.put('replaced', NEWER);
      await bucket.clearFaults();
      const expected = seededBytes(NEWER.seed, NEWER.size);
      for (const opening of opens) {
        await using file = await opening;
        t.ok(expected.equals(await file.readFile()));
      }
      t.equal(await passthroughOpens(node), 2);
    });

    await t.test('an open that waits for a deleted object finds no file', async (t) => {
      const [opening] = await openStalled('deleted', 1);
      const ending = outcome(opening);
      await bucket.delete('deleted');
      t.equal(await ending, 'ENOENT');
    });

    await t.test('where the second try finds its version gone too, the read reports it', async (t) => {
      await bucket.fault({ operation: 'get', wrongEtag: true });
      await using file = await open(path);
      t.equal(await outcome(file.read()), 'ESTALE');
    });
  });
}
