// Faults beneath the cache's file system, which a passthrough reader would meet instead of the agent.
import { closeSync, openSync, readdirSync, readFileSync, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { ROUND_MS } from '../../agent/cache/settler.ts';
import { pagesOf } from '../../agent/cache/syscalls.ts';
import { hasWriteBackFailed } from '../../agent/cache/write-back.ts';
import { libc } from '../../agent/libc.ts';
import { KiB, MiB } from '../../agent/units.ts';
import { passthroughOpens, text, untilPassthrough } from '../namespace/support.ts';
import {
  dropPages,
  EFC_CLI,
  eventually,
  fileMatchesSeed,
  mount,
  run,
  runOrThrow,
  startBucket,
  tempDir,
} from '../support/index.ts';
import { freezableDisk, loopDisk, onDisk, thinDisk, whileFrozen } from './disks.ts';
import { dataFiles, tierOf } from './local-cache.ts';

const F_SET_RW_HINT = 1036;
const FILES = { small: { size: 600 * KiB, seed: 1 }, large: { size: 5 * MiB, seed: 2 } };
const NAMES = Object.keys(FILES);
const bucket = await startBucket(t);
await bucket.putAll(FILES);

async function readsAll(node) {
  for (const name of NAMES) await dropPages(node.path(name));
  return Promise.all(NAMES.map((name) => fileMatchesSeed(node.path(name), FILES[name])));
}

async function cacheAll(node) {
  for (const name of NAMES) await untilPassthrough(node, name);
}

async function dropCachedPages(dir) {
  await run('sync', ['-f', dir]);
  for (const path of dataFiles(dir)) await dropPages(path);
}

function withDescriptor(path, work) {
  const fd = openSync(path, 'r');
  work(fd);
  closeSync(fd);
}

/** Leaves an inode as the kernel loads it anew. Really dropping it takes `drop_caches`, which would upset other tests. */
function forgetInode(path) {
  withDescriptor(path, (fd) => {
    hasWriteBackFailed(fd);
    libc.func('int fcntl(int, int, void *)')(fd, F_SET_RW_HINT, new BigUint64Array(1));
  });
}

t.jobs = 4;

t.test('a file that is seen to reach its disk needs no check later, but one that was lost does', async (t) => {
  const { dir, fill, free } = await thinDisk(t);
  const node = await mount(t, bucket, onDisk(dir));
  await untilPassthrough(node, 'small');
  const [sound] = dataFiles(dir);
  await fill();
  await untilPassthrough(node, 'large');
  await dropCachedPages(dir);
  free();
  await sleep(ROUND_MS + 2000);
  dataFiles(dir).forEach(forgetInode);
  await (await open(node.path('small'))).close();
  withDescriptor(sound, (fd) => t.equal(pagesOf(fd, 0).bytes, 0, 'the open read nothing'));
  t.same(await readsAll(node), [true, true]);
});

const REPORTS = {
  'the kernel reports it': () => {},
  'the kernel has forgotten it': forgetInode,
  'an earlier process took the report': (path) => withDescriptor(path, hasWriteBackFailed),
};
for (const [name, treat] of Object.entries(REPORTS)) {
  t.test(`a write that a thin disk lost is fetched again, when ${name}`, async (t) => {
    const { dir, fill, free } = await thinDisk(t);
    const node = await mount(t, bucket, onDisk(dir));
    await fill();
    await cacheAll(node);
    await dropCachedPages(dir);
    free();
    dataFiles(dir).forEach(treat);
    t.same(await readsAll(node), [true, true]);
    t.ok((await tierOf(node)).damaged_blocks >= 2);
    await t.resolves(cacheAll(node));
  });
}

t.test('a file that passes its check from the page cache is not taken to be on the disk', async (t) => {
  const { dir, fill, free } = await thinDisk(t);
  const node = await mount(t, bucket, onDisk(dir));
  // Too large for an open to wait for its check.
  const content = { size: 33 * MiB, seed: 3 };
  await bucket.put('huge', content);
  await fill();
  await untilPassthrough(node, 'huge');
  await run('sync', ['-f', dir]);
  free();
  withDescriptor(dataFiles(dir)[0], hasWriteBackFailed);
  await runOrThrow(EFC_CLI, ['restart', node.dir]);
  await (await open(node.path('huge'))).close();
  await sleep(1500);
  await dropCachedPages(dir);
  dataFiles(dir).forEach(forgetInode);
  await dropPages(node.path('huge'));
  t.ok(await fileMatchesSeed(node.path('huge'), content));
});

t.test('a sound file whose inode left memory is checked at its next open, and goes to the kernel', async (t) => {
  const { dir } = await loopDisk(t, tempDir(t));
  const node = await mount(t, bucket, onDisk(dir));
  await cacheAll(node);
  await dropCachedPages(dir);
  dataFiles(dir).forEach(forgetInode);
  const before = await passthroughOpens(node);
  for (const name of NAMES) t.ok(await fileMatchesSeed(node.path(name), FILES[name]));
  t.equal((await passthroughOpens(node)) - before, 2);
  t.equal((await tierOf(node)).damaged_blocks, 0);
});

t.test('a disk that dies while nothing is written is set aside', async (t) => {
  const { dir, image, device } = await loopDisk(t, tempDir(t));
  const node = await mount(t, bucket, onDisk(dir));
  await cacheAll(node);
  await dropCachedPages(dir);
  truncateSync(image);
  await runOrThrow('losetup', ['--set-capacity', device]);
  await eventually(async () => (await tierOf(node)).set_aside);
  t.same(await readsAll(node), [true, true]);
});

t.test('a disk that is unmounted is not replaced by the one beneath it', async (t) => {
  const { dir, image } = await loopDisk(t, tempDir(t));
  const node = await mount(t, bucket, onDisk(`${dir}/cache`));
  await runOrThrow('umount', ['--lazy', dir]);
  await eventually(async () => /no longer mounted/.test((await tierOf(node)).problem));
  t.same([await readsAll(node), readdirSync(dir)], [[true, true], []]);
  await runOrThrow('mount', ['-o', 'loop', image, dir]);
  await eventually(async () => !(await tierOf(node)).set_aside);
  await readsAll(node);
  await t.resolves(cacheAll(node));
});

t.test('a disk that another program has filled loses only a part of its cache', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', '-o', 'size=80m', 'tmpfs', dir]);
  await bucket.putBulk({ prefix: 'many/', count: 60, size: MiB });
  const node = await mount(t, bucket, onDisk(dir));
  await runOrThrow(EFC_CLI, ['warmup', node.path('many')]);
  await node.stop();
  await run('dd', ['if=/dev/zero', `of=${dir}/other`, 'bs=1M']);
  await node.mount();
  const { objects } = await tierOf(node);
  t.ok(objects >= 20 && objects < 60, `${objects} files are left`);
  t.equal(dataFiles(dir).length, objects);
});

t.test(
  'a disk that stops answering gets no new readers, but what lies in memory still goes to the kernel',
  async (t) => {
    const outer = await freezableDisk(t);
    const { dir, device } = await loopDisk(t, outer);
    const node = await mount(t, bucket, onDisk(dir));
    await cacheAll(node);
    await dropCachedPages(dir);
    await bucket.put('resident', 'x');
    await untilPassthrough(node, 'resident');
    await whileFrozen(outer, async () => {
      // A loop device does one thing at a time, so its reads queue behind this.
      void run('dd', ['if=/dev/zero', `of=${dir}/other`, 'bs=4k', 'count=1', 'oflag=direct']);
      await eventually(() => Number.parseInt(readFileSync(`/sys/block/${basename(device)}/inflight`, 'utf8'), 10) > 0);
      await sleep(2500);
      const before = await passthroughOpens(node);
      t.same([await text(node.path('resident')), await passthroughOpens(node)], ['x', before + 1]);
      t.same(await Promise.race([readsAll(node), sleep(20_000, 'hung', { ref: false })]), [true, true]);
      t.match((await tierOf(node)).problem, /no answer/);
    });
  },
);
