import { hash } from 'node:crypto';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import {
  bulkKey,
  eventually,
  matchesSeed,
  mount,
  runOrThrow,
  seededBytes,
  startBucket,
  tempDir,
} from '../support/index.ts';
import { evict, getsUnder } from '../warmup/support.ts';
import { scattered, status } from './support.ts';

/** `npm run test:scale` takes 10,000 of 100 KiB, which need a gibibyte of memory and about a minute. */
const COUNT = Number(process.env.EFC_TEST_SMALL_FILES ?? 2000);
const SIZE = Number(process.env.EFC_TEST_SMALL_FILE_KIB ?? 1) * KiB;

const bucket = await startBucket(t);
const m = await mount(t, bucket, {
  g_metadata_CacheEnable: true,
  g_tier_DadiMemCacheCapacityMB: 256 + Math.ceil((1.2 * COUNT * SIZE) / MiB),
});
const pathOf = (index: number) => m.path(bulkKey('set/train/', index));

// First, since what other tests read would pay for more guesses.
t.test('after three directories were read whole, the next is fetched from its first open', async (t) => {
  const dirs = Array.from({ length: 20 }, (_, index) => `albums/${index}/`);
  for (const prefix of dirs) await bucket.putBulk({ prefix, count: 6, size: 2000 });
  for (const dir of dirs) await readdir(m.path(dir));
  const read = async (dir, count) => {
    for (let index = 0; index < count; index++) await readFile(m.path(bulkKey(dir, index)));
  };
  const fetchedIn = async (dir) => new Set((await getsUnder(bucket, dir)).map(({ key }) => key)).size;
  await read(dirs[0], 1);
  for (const dir of dirs.slice(1, 4)) await read(dir, 6);
  for (const dir of dirs.slice(4)) await read(dir, 1);
  await eventually(async () => (await fetchedIn(dirs[4])) === 6);
  t.same([await fetchedIn(dirs[0]), await fetchedIn(dirs[10])], [1, 1], 'but not before, nor for long after');
});

t.test('readers that work through a listed directory get its other small files fetched', async (t) => {
  await bucket.putBulk({ prefix: 'walk/', count: 200, size: 2000 });
  await bucket.put('walk/large', { size: 2 * MiB, seed: 1 });
  await readdir(m.path('walk'));
  await bucket.resetCounts();
  for (const index of [5, 5, 5, 5, 5, 5, 5, 5, 5, 9, 150]) await readFile(m.path(bulkKey('walk/', index)));
  await sleep(200);
  t.equal((await bucket.counts()).get, 3, 'a few files are no sign of that');
  for (let index = 20; index < 30; index++) await readFile(m.path(bulkKey('walk/', index)));
  await eventually(async () => (await bucket.counts()).get >= 200);
  for (let index = 0; index < 200; index++) await readFile(m.path(bulkKey('walk/', index)));
  const { requests, bytes } = await bucket.counts();
  // On a busy machine, a slow request is raced by a second one.
  t.ok(requests < 300, `${requests} requests for 200 files`);
  t.ok(bytes < MiB, 'the large file is left alone');
});

/** Opens the directory's files slowly, until all are cached. Gives how many it had to open. */
async function opensUntilCached(node, dir, count) {
  let opens = 0;
  for (; opens < count; opens++) {
    const { cached_bytes, total_bytes } = await node.get(`/v1/locality?target_path=${dir}`);
    if (cached_bytes === total_bytes) break;
    await readFile(node.path(bulkKey(`${dir}/`, scattered(opens, count))));
    await sleep(100);
  }
  return opens;
}

for (const g_metadata_CacheEnable of [true, false]) {
  t.test(`the fetching outlasts full buffers and an evict, metadata cache ${g_metadata_CacheEnable}`, async (t) => {
    await bucket.putBulk({ prefix: 'again/', count: 128, size: 2000 });
    // These buffers hold fewer files than are fetched at once.
    const node = await mount(t, bucket, { g_metadata_CacheEnable, g_tier_DadiMemCacheCapacityMB: 16, prefetch_mb: 32 });
    await readdir(node.path('again'));
    t.ok((await opensUntilCached(node, 'again', 128)) < 100, 'at first');
    await evict(node, 'again');
    t.ok((await opensUntilCached(node, 'again', 128)) < 100, 'after an evict');
  });
}

t.test('the fetching stops when the readers do', async (t) => {
  await bucket.putBulk({ prefix: 'left/', count: 1500, size: 10 });
  await readdir(m.path('left'));
  await Promise.all([0, 1, 2, 3, 4, 5, 6].map((index) => readFile(m.path(bulkKey('left/', index)))));
  await bucket.configure({ latencyMs: 250 });
  await bucket.resetCounts();
  await readFile(m.path(bulkKey('left/', 7)));
  const fetched = await eventually(async () => {
    const before = (await bucket.counts()).get;
    await sleep(600);
    return (await bucket.counts()).get === before && before;
  });
  t.ok(fetched > 8 && fetched < 1000, `${fetched} of 1,500 fetched`);
  await bucket.configure({ latencyMs: 0 });
});

t.test(`${COUNT} warmed files need no request from eight shuffled readers`, async (t) => {
  await bucket.putBulk({ prefix: 'set/train/', count: COUNT, size: SIZE });
  await m.get('/v1/warmup/load?target_path=set');
  const taskStatus = async () => (await m.get('/v1/warmup/stat?target_path=set')).Results[0].TaskInfos[0].Status;
  await eventually(async () => (await taskStatus()) !== 'running', 150_000);
  t.equal(await taskStatus(), 'completed');

  await bucket.resetCounts();
  const sums = Array.from(
    { length: COUNT },
    (_, index) => `${hash('md5', seededBytes(index, SIZE))}  ${pathOf(index)}\n`,
  );
  const lists = tempDir(t);
  // A stride that shares no factor with the count visits every file once.
  for (const stride of [3571, 7919]) {
    const shuffled = Array.from({ length: COUNT }, (_, step) => sums[(step * stride) % COUNT]);
    const reader = async (part: number) => {
      await writeFile(`${lists}/${part}`, shuffled.filter((_, step) => step % 8 === part).join(''));
      return (await runOrThrow('md5sum', ['--check', `${lists}/${part}`])).match(/: OK$/gm)?.length;
    };
    t.strictSame(await Promise.all([0, 1, 2, 3, 4, 5, 6, 7].map(reader)), Array(8).fill(COUNT / 8));
  }
  t.equal((await bucket.counts()).requests, 0);
});

t.test(`${COUNT} files stay open while the agent may have 1,024 descriptors`, async (t) => {
  await runOrThrow('prlimit', ['--nofile=1024', `--pid=${(await status(m)).pid}`]);
  await bucket.put('another', 'opens');
  const descriptors = Array.from({ length: COUNT }, (_, index) => openSync(pathOf(index), 'r'));
  try {
    t.equal(readFileSync(m.path('another'), 'utf8'), 'opens');
    t.ok(matchesSeed(readFileSync(descriptors[COUNT - 1]), COUNT - 1, 0));
  } finally {
    for (const descriptor of descriptors) closeSync(descriptor);
  }
});

t.test('the inode table shrinks when the kernel forgets', async (t) => {
  t.ok((await status(m)).inodes > COUNT);
  // A remount makes the kernel drop this file system's unused names, and no other's.
  await runOrThrow('mount', ['-i', '-o', 'remount,ro', m.dir]);
  t.ok(await eventually(async () => (await status(m)).inodes < 10));
  t.ok(matchesSeed(await readFile(pathOf(77)), 77, 0));
});

// Last, since its pause holds for the whole mount.
t.test('files that cannot be fetched neither keep the fetching going nor use it up', async (t) => {
  t.teardown(() => bucket.configure({ deniedKeys: [] }));
  /** Denies every `nth` of 200 files, and opens 40 of those. */
  const requestsFor = async (prefix, nth) => {
    await bucket.putBulk({ prefix, count: 200, size: 10 });
    await readdir(m.path(prefix));
    const deniedKeys = Array.from({ length: 200 / nth }, (_, index) => bulkKey(prefix, index * nth));
    await bucket.configure({ deniedKeys });
    await bucket.resetCounts();
    for (const key of deniedKeys.slice(0, 40)) {
      closeSync(openSync(m.path(key)));
      await sleep(40);
    }
    return (await bucket.requests()).filter(({ key }) => deniedKeys.includes(key)).length;
  };
  const some = await requestsFor('some/', 4);
  t.ok(some > 0 && some < 60, `${some} requests for 50 denied files`);
  const all = await requestsFor('all/', 1);
  t.ok(all > 0 && all < 100, `it pauses after ${all} failures`);
});
