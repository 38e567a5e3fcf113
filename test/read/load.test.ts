import { readFileSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import t from 'tap';
import { GiB, MiB } from '../../agent/units.ts';
import { bulkKey, eventually, matchesSeed, mount, runOrThrow, startBucket } from '../support/index.ts';

/** `npm run test:scale` takes 200,000, which takes minutes to warm. */
const CACHED_OBJECTS = Number(process.env.EFC_TEST_OBJECTS ?? 3000);

const bucket = await startBucket(t);

function peakMiB(pid) {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}

t.test('four forked readers of one closed mapping fetch each byte once, in few requests', async (t) => {
  const size = 256 * MiB;
  await bucket.put('mapped', { size, seed: 1 });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 256 });
  const script = `
import mmap, os, sys, zlib
with open(sys.argv[1], 'rb') as file: view = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
quarter = len(view) // 4
for index in range(4):
    if os.fork() == 0:
        zlib.crc32(view[index * quarter:(index + 1) * quarter])
        os._exit(0)
sys.exit(any(os.wait()[1] for _ in range(4)))`;
  await runOrThrow('python3', ['-c', script, node.path('mapped')]);
  t.ok(matchesSeed(await readFile(node.path('mapped')), 1, 0));
  const counters = await node.get('/v1/tier');
  t.equal(counters.tier_root_read_source_bytes, size);
  t.ok(counters.tier_root_read_source < 128, `${counters.tier_root_read_source} fetches for 256 blocks`);
});

t.test('300 large files, begun and kept open, stay within the memory budget with no tiers', async (t) => {
  await bucket.putBulk({ prefix: 'large/', count: 300, size: GiB, seed: 0 });
  const node = await mount(t, bucket);
  const files = [];
  const indexes = Array(300).keys();
  const reader = async () => {
    const buffer = Buffer.alloc(4 * MiB);
    for (const index of indexes) {
      const file = await open(node.path(bulkKey('large/', index)));
      files.push(file);
      await file.read(buffer, 0, buffer.length, 0);
      if (!matchesSeed(buffer, index, 0)) t.fail(`wrong bytes in file ${index}`);
    }
  };
  await Promise.all([reader(), reader(), reader(), reader()]).finally(() =>
    Promise.all(files.map((file) => file.close())),
  );
  const peak = node.pids().reduce((sum, pid) => sum + peakMiB(pid), 0);
  t.ok(peak < 768, `${Math.round(peak)} MiB at the peak`);
});

t.test(`killed with ${CACHED_OBJECTS} objects cached, the agent is usable again within 5 s`, async (t) => {
  await bucket.putBulk({ prefix: 'many/', count: CACHED_OBJECTS, size: 1000, seed: 0 });
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 1024, g_tier_DadiDiskCacheCapacityMB: 1024 });
  await node.get('/v1/warmup/load?target_path=many');
  const task = async () => (await node.get('/v1/warmup/stat?target_path=many')).Results[0].TaskInfos[0];
  await eventually(async () => (await task()).Status !== 'running', 900_000);
  t.match(await task(), { Status: 'completed' });
  await bucket.resetCounts();
  process.kill((await node.get('/v1/status')).pid, 'SIGKILL');
  const killedAt = performance.now();
  const last = CACHED_OBJECTS - 1;
  t.ok(matchesSeed(await readFile(node.path(bulkKey('many/', last))), last, 0));
  const seconds = (performance.now() - killedAt) / 1000;
  t.ok(seconds < 5, `read after ${seconds.toFixed(2)} s`);
  t.equal((await bucket.counts()).get, 0);
  const held = async () => (await node.get('/v1/status')).tiers.map(({ objects }) => objects);
  await eventually(async () => (await held()).every((count) => count === CACHED_OBJECTS));
});
