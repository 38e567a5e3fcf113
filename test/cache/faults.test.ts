import { existsSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import {
  cluster,
  dropPages,
  eventually,
  fileMatchesSeed,
  mount,
  runOrThrow,
  startBucket,
  tempDir,
  tryMount,
} from '../support/index.ts';
import { freezableDisk, onDisk, whileFrozen } from './disks.ts';
import { allocatedBytes, dataFiles, tierOf } from './local-cache.ts';

const SIZE = 12 * MiB + 7;
const DAMAGE = {
  changed: (path) => writeFileSync(path, Buffer.alloc(statSync(path).size, 'x'), { flag: 'r+' }),
  'cut short': (path) => truncateSync(path, MiB + 100),
  deleted: (path) => rmSync(path),
};

const bucket = await startBucket(t);
await bucket.putAll(Object.fromEntries([0, 1, 2, 3, 4, 5].map((seed) => [`file-${seed}`, { size: SIZE, seed }])));

async function reads(node, seed) {
  await dropPages(node.path(`file-${seed}`));
  return fileMatchesSeed(node.path(`file-${seed}`), { size: SIZE, seed });
}

/** Reads until the tier is back in use, which shows as a read that needs no bucket data. */
function cachesAgain(node, seed) {
  const fetched = async () => (await node.get('/v1/tier')).tier_root_read_source;
  return eventually(async () => {
    const { problem, used_bytes } = await tierOf(node);
    const before = await fetched();
    return (await reads(node, seed)) && !problem && used_bytes > 0 && (await fetched()) === before;
  }, 60_000);
}

t.jobs = 4;

for (const passthrough of ['yes', 'no']) {
  t.test(`damaged cache files give right bytes, with passthrough=${passthrough}`, async (t) => {
    const dir = tempDir(t);
    const node = await mount(t, bucket, onDisk(dir, { passthrough }));
    // Each kind of damage has an object of its own, so that one remount serves them all.
    const cases = [];
    for (const [seed, [name, damage]] of Object.entries(DAMAGE).entries()) {
      const others = dataFiles(dir);
      await cachesAgain(node, seed);
      const path = dataFiles(dir).find((path) => !others.includes(path));
      cases.push({ seed, name, strike: () => damage(path), path });
    }
    for (const { seed, name, strike } of cases) {
      strike();
      t.ok(await reads(node, seed), name);
    }
    await node.stop();
    // The deleted one is still gone, as the agent read on through its descriptor.
    for (const { strike, path } of cases) if (existsSync(path)) strike();
    await node.mount();
    for (const { seed, name } of cases) {
      const before = (await tierOf(node)).damaged_blocks;
      t.ok(await reads(node, seed), `${name} while unmounted, as by a power cut`);
      t.ok((await tierOf(node)).damaged_blocks > before);
      await t.resolves(cachesAgain(node, seed), 'it is cached again');
    }
  });
}

t.test('damaged cache files give right bytes through a peer', async (t) => {
  const dir = tempDir(t);
  const { nodes } = await cluster(t, bucket, 1, onDisk(dir));
  const options = { g_tier_DadiAddr: nodes[0].options.g_tier_DadiAddr, g_tier_DadiRootClientType: 2 };
  const user = await mount(t, bucket, options);
  for (const [seed, [name, damage]] of Object.entries(DAMAGE).entries()) {
    await cachesAgain(nodes[0], seed);
    dataFiles(dir).forEach(damage);
    t.ok(await reads(user, seed), name);
  }
  t.equal((await user.get('/v1/tier')).tier_direct_read, 0, 'the owner fetched again');
  t.ok((await tierOf(nodes[0])).damaged_blocks > 0);
});

for (const way of ['locally', 'through a peer']) {
  t.test(`one wrong byte inside a long cached run costs one block, ${way}`, async (t) => {
    const content = { size: 40 * MiB + 7, seed: 9 };
    const ownBucket = await startBucket(t);
    await ownBucket.put('long', content);
    const dir = tempDir(t);
    const shared = { passthrough: 'no', peer_encryption: 'no' };
    const [owner] = (await cluster(t, ownBucket, 1, onDisk(dir, shared))).nodes;
    const asUser = { ...shared, g_tier_DadiAddr: owner.options.g_tier_DadiAddr, g_tier_DadiRootClientType: 2 };
    const reader = way === 'locally' ? owner : await mount(t, ownBucket, asUser);
    await fileMatchesSeed(owner.path('long'), content);
    await eventually(() => allocatedBytes(dir) > content.size);
    await dropPages(owner.path('long'));
    const file = await open(dataFiles(dir)[0], 'r+');
    await file.write('wrong', 27 * MiB + 12345);
    await file.close();
    await ownBucket.resetCounts();
    t.ok(await fileMatchesSeed(reader.path('long'), content));
    const ranges = new Set((await ownBucket.requests()).flatMap(({ range }) => range ?? []));
    t.same([...ranges], [`bytes=${27 * MiB}-${28 * MiB - 1}`]);
    t.equal((await tierOf(owner)).damaged_blocks, 1);
  });
}

t.test('a vanished directory is made again', async (t) => {
  const dir = tempDir(t);
  const node = await mount(t, bucket, onDisk(dir));
  await cachesAgain(node, 0);
  rmSync(dir, { recursive: true });
  t.ok((await reads(node, 0)) && (await reads(node, 1)));
  await eventually(() => existsSync(dir));
  await cachesAgain(node, 1);
});

t.test('a read-only directory is set aside, and a full one evicts', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', '-o', 'size=20m,ro', 'tmpfs', dir]);
  const node = await mount(t, bucket, onDisk(dir));
  t.ok(await reads(node, 0));
  t.match((await tierOf(node)).problem, /read-only/i);
  await runOrThrow('mount', ['-o', 'remount,rw', dir]);
  await cachesAgain(node, 0);
  for (const seed of [1, 2, 3]) t.ok(await reads(node, seed));
  // Stores follow the reads, and an eviction makes room for a moment.
  let next = 0;
  await eventually(async () => {
    if (!(await reads(node, next++ % 6))) t.fail('wrong bytes');
    return /full/.test((await tierOf(node)).problem);
  });
  t.ok((await tierOf(node)).evicted_blocks > 0);
});

t.test('a disk that hangs is set aside, and used again once it answers', async (t) => {
  const dir = await freezableDisk(t);
  const node = await mount(t, bucket, onDisk(dir, { prefetch_mb: 16 }));
  await whileFrozen(dir, async () => {
    for (const seed of [0, 1, 2]) t.ok(await reads(node, seed));
    t.match((await tierOf(node)).problem, /no answer/);
  });
  await cachesAgain(node, 3);
});

t.test('eviction never changes a file under a mapping that outlived its descriptor', async (t) => {
  const dir = tempDir(t);
  const node = await mount(t, bucket, onDisk(dir, { g_tier_DadiDiskCacheCapacityMB: 20 }));
  await cachesAgain(node, 0);
  const script = `
import ctypes, os, sys, zlib
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
fd = os.open(sys.argv[1], os.O_RDONLY)
address = libc.mmap(None, ctypes.c_size_t(${SIZE}), 1, 1, fd, ctypes.c_long(0))
os.close(fd)
before = zlib.crc32(ctypes.string_at(address, ${SIZE}))
for path in sys.argv[2:]: open(path, 'rb').read()
print(before == zlib.crc32(ctypes.string_at(address, ${SIZE})))`;
  const paths = [0, 1, 2, 3, 4, 5].map((seed) => node.path(`file-${seed}`));
  t.equal((await runOrThrow('python3', ['-c', script, ...paths])).trim(), 'True');
  t.ok((await tierOf(node)).evicted_blocks > 0);
  t.ok(allocatedBytes(dir) <= 20 * MiB + 16384);
});

t.test('a directory serves one agent', async (t) => {
  const dir = tempDir(t);
  await mount(t, bucket, onDisk(dir));
  const second = await tryMount(t, bucket, onDisk(dir, { trybind: 'no' }));
  t.not(second.code, 0);
  t.match(second.stderr, /in use by another agent.*g_tier_DadiDiskCachePath/);
});
