import { open, readdir } from 'node:fs/promises';
import fc from 'fast-check';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { matchesSeed, mount, startBucket } from '../support/index.ts';

const SEED = Number(process.env.EFC_TEST_SEED ?? 1);
const STEPS = Number(process.env.EFC_TEST_STEPS ?? 400);
const KEYS = ['a', 'b', 'c d', 'dir/e', 'dir/f'];
const FAULTS = [
  { status: 503, count: 2 },
  { operation: 'get', cut: true, afterBytes: 5000, count: 2 },
  { operation: 'get', ignoreRange: true, count: 3 },
  { operation: 'get', wrongRange: true, count: 1 },
  { operation: 'get', ignoreIfMatch: true, count: 20 },
  { reset: true, count: 1 },
];
const weights = { put: 4, delete: 1, open: 6, read: 10, close: 2, list: 1, clear: 1, fault: 1 };
const step = fc.noBias(
  fc.record({
    kind: fc.constantFrom(...Object.entries(weights).flatMap(([kind, weight]) => Array(weight).fill(kind))),
    key: fc.constantFrom(...KEYS),
    size: fc.constantFrom(0, 9, 70 * KiB, 70 * KiB, 900 * KiB, 900 * KiB, 3 * MiB),
    pick: fc.nat(),
  }),
);

/** The bucket's true contents, and a check of every answer from the mount against them. */
async function runModel(t, options) {
  const bucket = await startBucket(t, { pageSize: 2 });
  const tiny = { g_tier_DadiMemCacheCapacityMB: 1, g_tier_DadiDiskCacheCapacityMB: 4, g_tier_BlockSize: 64 * KiB };
  const node = await mount(t, bucket, { ...tiny, prefetch_mb: 16, ...options });
  const keepsMetadata = options.g_metadata_CacheEnable === true;
  const current = new Map();
  /** For each key, what an open may find: the current version, and with the metadata cache all since it was cleared. */
  const allowed = new Map(KEYS.map((key) => [key, [undefined]]));
  const handles = [];
  const seen = { reads: 0, stale: 0, missing: 0 };
  const change = (key, version) => {
    current.set(key, version);
    allowed.set(key, keepsMetadata ? [...allowed.get(key), version] : [version]);
  };
  const clear = async () => {
    await node.get('/v1/action/clear_readdir_cache');
    await node.get('/v1/action/clear_metadata_cache');
    for (const key of KEYS) allowed.set(key, [current.get(key)]);
  };
  const read = async (handle, offset, length) => {
    try {
      const { buffer, bytesRead } = await handle.file.read(Buffer.alloc(length), 0, length, offset);
      const fits = (version) =>
        bytesRead === Math.max(0, Math.min(length, version.size - offset)) ||
        // The kernel returns what it had before the page that failed.
        (bytesRead > 0 && bytesRead < length && version !== current.get(handle.key));
      const bytes = buffer.subarray(0, bytesRead);
      handle.versions = handle.versions.filter((version) => fits(version) && matchesSeed(bytes, version.seed, offset));
      if (handle.versions.length === 0) throw new Error(`${handle.key} gave bytes that are not one version's`);
      seen.reads++;
    } catch (error) {
      // libuv has no name for ESTALE.
      if (error.errno !== -116 || handle.versions.every((version) => version === current.get(handle.key))) throw error;
      seen.stale++;
    }
  };
  const actions = {
    async put({ key, size }, seed) {
      await bucket.put(key, { size, seed });
      change(key, { size, seed });
    },
    async delete({ key }) {
      await bucket.delete(key);
      change(key, undefined);
    },
    async open({ key }) {
      const file = await open(node.path(key)).catch((error) => {
        if (error.code !== 'ENOENT' || current.get(key)) throw error;
        seen.missing++;
      });
      if (!file) return;
      const handle = { key, file, versions: allowed.get(key).filter(Boolean) };
      handles.push(handle);
      await read(handle, 0, 4096);
    },
    read: ({ pick }) =>
      Promise.all(
        handles.slice(-3).map((handle) => read(handle, pick % (handle.versions[0].size + 1), (pick % (2 * MiB)) + 1)),
      ),
    close: ({ pick }) => handles.splice(pick % (handles.length || 1), 1)[0]?.file.close(),
    async list() {
      await clear();
      const names = KEYS.filter((key) => current.get(key)).map((key) => key.split('/')[0]);
      t.same((await readdir(node.dir)).sort(), [...new Set(names)]);
    },
    clear,
    fault: ({ pick }) => bucket.fault(FAULTS[pick % FAULTS.length]),
  };
  try {
    for (const [at, input] of fc.sample(step, { seed: SEED, numRuns: STEPS }).entries())
      await actions[input.kind](input, at);
  } finally {
    await Promise.all(handles.map(({ file }) => file.close()));
  }
  for (const [name, count] of Object.entries(seen)) t.ok(count > 0, `${count} ${name}`);
  t.ok((await node.get('/v1/status')).tiers.some(({ evicted_blocks }) => evicted_blocks > 0));
}

t.jobs = 3;
t.test('with passthrough', (t) => runModel(t, {}));
t.test('without passthrough', (t) => runModel(t, { passthrough: 'no' }));
t.test('with the metadata cache', (t) => runModel(t, { g_metadata_CacheEnable: true }));
