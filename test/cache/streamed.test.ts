import { execFileSync, spawn } from 'node:child_process';
import { closeSync, openSync, readSync } from 'node:fs';
import { open, rm, truncate } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { residentMiB } from '../../bench/usage.ts';
import { untilPassthrough } from '../namespace/support.ts';
import {
  cluster,
  dropPages,
  efcCli,
  eventually,
  fileMatchesSeed,
  killServer,
  matchesSeed,
  mount,
  startBucket,
} from '../support/index.ts';
import { evict } from '../warmup/support.ts';
import { allocatedBytes, dataFiles, isLeased, tierOf } from './local-cache.ts';

const CONTENT = { size: 56 * MiB + 7, seed: 1 };
const OPTIONS = { passthrough: 'no', g_tier_DadiMemCacheCapacityMB: 72 };
/** Far enough for the agent to have mapped blocks ahead, among them the one at `JUST_AHEAD`. */
const PAUSE_AT = 24 * MiB;
const JUST_AHEAD = 28 * MiB;

/** Flags for dd. A worker checks a direct stream in bursts, and the main thread a buffered one as it goes. */
const STREAMS = { direct: ['iflag=direct'], buffered: [] };

const DAMAGE = {
  changed: async (path) => {
    const file = await open(path, 'r+');
    await file.write('wrong', JUST_AHEAD + 12345);
    await file.close();
  },
  'cut short': (path) => truncate(path, JUST_AHEAD + 100),
  deleted: (path) => rm(path),
};

const fetchedBy = async (node) => (await node.get('/v1/tier')).tier_root_read_source;

/** Reads until the memory tier holds the file whole, and gives its cache file. */
async function fill(node) {
  const { path } = await tierOf(node);
  await eventually(async () => {
    await dropPages(node.path('model'));
    return (await fileMatchesSeed(node.path('model'), CONTENT)) && allocatedBytes(path) > CONTENT.size;
  });
  await dropPages(node.path('model'));
  // The next stream must count as a lone one from its first read.
  await sleep(50);
  return dataFiles(path)[0];
}

/** Reads, which wait for the function. It takes them up to an offset, and says whether all were right. */
function startStream(t, node, flags) {
  const dd = spawn('dd', [`if=${node.path('model')}`, 'bs=1M', ...flags], {
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  t.teardown(() => dd.kill());
  const chunks = dd.stdout[Symbol.asyncIterator]();
  let offset = 0;
  return async (end = CONTENT.size) => {
    while (offset < end) {
      const { value } = await chunks.next();
      if (!value || !matchesSeed(value, CONTENT.seed, offset)) return false;
      offset += value.length;
    }
    return true;
  };
}

async function pausedStream(t, node, flags = STREAMS.direct) {
  const cacheFile = await fill(node);
  const readTo = startStream(t, node, flags);
  t.ok(await readTo(PAUSE_AT));
  t.ok(isLeased(cacheFile), 'it is served from a mapping');
  return { cacheFile, readTo };
}

const bucket = await startBucket(t);
await bucket.putAll({ model: CONTENT, other: { ...CONTENT, seed: 2 } });
const usual = await mount(t, bucket, OPTIONS);
const withPassthrough = await mount(t, bucket, { ...OPTIONS, passthrough: 'yes' });

/** Tests share their mounts, which take longer to make than to empty. `counted` gives a counter's rise since. */
async function emptied(node = usual) {
  await evict(node, '');
  await Promise.all([dropPages(node.path('model')), dropPages(node.path('other'))]);
  const before = await tierOf(node);
  return { node, counted: async (name) => (await tierOf(node))[name] - before[name] };
}

for (const [kind, flags] of Object.entries(STREAMS)) {
  for (const [name, damage] of Object.entries(DAMAGE)) {
    t.test(`a cache file that is ${name} during a ${kind} stream gives right bytes`, async (t) => {
      const { cacheFile, readTo } = await pausedStream(t, (await emptied()).node, flags);
      await damage(cacheFile);
      t.ok(await readTo());
    });
  }

  t.test(`a ${kind} stream that pauses loses its lease, and goes on`, async (t) => {
    const { node } = await emptied();
    const { cacheFile, readTo } = await pausedStream(t, node, flags);
    const fetched = await fetchedBy(node);
    await eventually(() => !isLeased(cacheFile));
    t.ok(await readTo());
    t.equal(await fetchedBy(node), fetched);
  });

  t.test(`the file of a ${kind} stream can be evicted`, async (t) => {
    const { node, counted } = await emptied();
    const { readTo } = await pausedStream(t, node, flags);
    t.ok(await fileMatchesSeed(node.path('other'), { ...CONTENT, seed: 2 }));
    t.ok(await readTo());
    const tier = await tierOf(node);
    t.ok((await counted('evicted_blocks')) > 0 && !tier.problem);
    t.equal(await counted('damaged_blocks'), 0);
    t.ok(allocatedBytes(tier.path) <= tier.capacity_bytes);
  });

  t.test(`the file of a ${kind} stream is then handed to the kernel`, async (t) => {
    const { node, counted } = await emptied(withPassthrough);
    // While a cold open lasts, all reads of the file go through the agent.
    const coldOpen = await open(node.path('model'));
    const { readTo } = await pausedStream(t, node, flags);
    await coldOpen.close();
    t.ok(await readTo());
    await untilPassthrough(node, 'model');
    t.ok(await fileMatchesSeed(node.path('model'), CONTENT));
    t.equal(await counted('damaged_blocks'), 0);
  });
}

t.test('a wrong byte in a whole file is found, however it is read', async (t) => {
  const { node, counted } = await emptied();
  for (const [kind, flags] of Object.entries(STREAMS)) {
    await DAMAGE.changed(await fill(node));
    t.ok(await startStream(t, node, flags)(), kind);
  }
  t.equal(await counted('damaged_blocks'), 2);
});

t.test("a lone reader's next block is checked before it is asked for", async (t) => {
  const { node, counted } = await emptied();
  await DAMAGE.changed(await fill(node));
  const script = `
import os, sys
file = os.open(sys.argv[1], os.O_RDONLY)
os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
for offset in range(${PAUSE_AT}, ${JUST_AHEAD}, ${MiB}):
    os.pread(file, ${MiB}, offset)`;
  execFileSync('python3', ['-c', script, node.path('model')]);
  await t.resolves(eventually(async () => (await counted('damaged_blocks')) === 1));
  t.ok(await fileMatchesSeed(node.path('model'), CONTENT));
});

t.test('blocks that were checked for nothing keep little of the file mapped', async (t) => {
  const content = { size: 256 * MiB, seed: 3 };
  await bucket.put('jumps', content);
  const node = await mount(t, bucket, { ...OPTIONS, g_tier_DadiMemCacheCapacityMB: 300 });
  t.ok(await fileMatchesSeed(node.path('jumps'), content));
  await eventually(async () => (await tierOf(node)).used_bytes === content.size);
  await dropPages(node.path('jumps'));
  await sleep(50);
  const file = openSync(node.path('jumps'));
  for (let start = 240; start >= 0; start -= 16) readSync(file, Buffer.alloc(4 * MiB), 0, 4 * MiB, start * MiB);
  const mappedMiB = residentMiB([node.pids()[1]], 'RssShmem');
  closeSync(file);
  t.ok(mappedMiB > 0 && mappedMiB <= 96, `${mappedMiB} MiB`);
});

t.test('a file that was cut short before a stream gives right bytes', async (t) => {
  const { node } = await emptied();
  const pids = node.pids();
  for (const [kind, flags] of Object.entries(STREAMS)) {
    await DAMAGE['cut short'](await fill(node));
    t.ok(await startStream(t, node, flags)(), kind);
  }
  t.same(node.pids(), pids, 'no missing page was touched');
});

t.test('a streamed file outlives its serving process', async (t) => {
  const { node } = await emptied();
  for (const replace of [() => efcCli(['restart', node.dir]), () => killServer(node)]) {
    const { readTo } = await pausedStream(t, node);
    await replace();
    t.ok(await readTo());
    t.equal(await fetchedBy(node), 0);
  }
});

t.test('a peer gets the blocks that a stream has mapped', async (t) => {
  const [owner] = (await cluster(t, bucket, 1, OPTIONS)).nodes;
  // Requests of one small block are served from the owner's buffers, not straight from its tier.
  const asUser = { g_tier_DadiAddr: owner.options.g_tier_DadiAddr, g_tier_DadiRootClientType: 2 };
  const user = await mount(t, bucket, { ...asUser, g_tier_BlockSize: 64 * KiB });
  await using file = await open(user.path('model'));
  await file.read({ position: 0, length: 1 });
  const { readTo } = await pausedStream(t, owner);
  const { buffer } = await file.read(Buffer.alloc(4 * KiB), { position: JUST_AHEAD });
  t.ok(matchesSeed(buffer, CONTENT.seed, JUST_AHEAD));
  t.ok(await fileMatchesSeed(user.path('model'), CONTENT));
  t.equal((await user.get('/v1/tier')).tier_direct_read, 0);
  t.ok(await readTo());
});
