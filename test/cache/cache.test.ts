import { execFileSync } from 'node:child_process';
import {
  closeSync,
  constants,
  existsSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { open as openHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { createFiles } from '../../agent/cache/create-files.ts';
import { StoreConvoy } from '../../agent/read/store-convoy.ts';
import { eventually, runOrThrow, seededBytes, tempDir } from '../support/index.ts';
import { allocatedBytes, BLOCK, dataFiles, objectOf, openCache, workers } from './local-cache.ts';

t.teardown(() => workers.close());

async function diskCache(t, blocks, dirs = [tempDir(t)]) {
  const local = await openCache({ diskPaths: dirs, diskBytes: blocks * BLOCK });
  t.teardown(() => local.cache.close());
  const held = (key) => [...Array(Math.ceil(key.size / BLOCK)).keys()].filter((index) => local.cache.find(key, index));
  const storeAll = async (key, options) => {
    for (let index = 0; index * BLOCK < key.size; index++) await local.store(key, index, options);
  };
  return { ...local, dirs, dir: dirs[0], held, storeAll };
}

t.test('random operations, some at once, never give wrong bytes or pass the capacity', async (t) => {
  // One-block files with as many pages share a slab, so removing one moves another's record under work in flight.
  const sizes = [1, 5000, 5001, BLOCK - 2, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK, 7 * BLOCK - 1];
  const objects = sizes.map((size, seed) => objectOf(seed, size));
  const operation = fc.record({
    kind: fc.constantFrom(
      'store',
      'store',
      'store all',
      'store run',
      'copy',
      'read',
      'read',
      'hand over',
      'remove',
      'damage',
    ),
    key: fc.constantFrom(...objects),
    pick: fc.nat(),
  });
  const rounds = fc.array(fc.array(operation, { minLength: 1, maxLength: 8 }), { minLength: 10, maxLength: 25 });
  const seen = { hits: 0, 'one-block hits': 0, handovers: 0, 'one-block handovers': 0, evictions: 0 };
  const property = fc.asyncProperty(rounds, async (rounds) => {
    const dir = tempDir(t);
    let local = await openCache({ diskPaths: [dir], diskBytes: 6 * BLOCK });
    const apply = async ({ kind, key, pick }) => {
      const index = pick % Math.ceil(key.size / BLOCK);
      const expected = local.bytesOf(key, index);
      if (kind === 'store' || kind === 'copy') await local.store(key, index, { own: kind === 'store' });
      if (kind === 'store all') for (let at = 0; at * BLOCK < key.size; at++) await local.store(key, at);
      if (kind === 'store run') await local.storeRun(key, [...Array(index + 1).keys()], { own: pick % 3 > 0 });
      if (kind === 'remove') await local.cache.remove(key);
      if (kind === 'read') {
        const from = pick % expected.length;
        const bytes = await local.read(key, index, from);
        if (bytes && !bytes.equals(expected.subarray(from))) throw new Error('wrong bytes');
        if (bytes) seen[key.size > BLOCK ? 'hits' : 'one-block hits']++;
      }
      const open = () => (pick % 2 ? local.cache.openBacking(key) : local.cache.openBackingNow(key));
      const backing = kind === 'hand over' && (await open());
      return backing && { key, fd: backing.fd };
    };
    try {
      for (const [at, round] of rounds.entries()) {
        for (const { kind, key, pick } of round) {
          const path = join(dir, 'efc-cache-v1', 'data', key.id);
          if (kind === 'damage' && existsSync(path)) truncateSync(path, pick % key.size);
        }
        for (const { key, fd } of (await Promise.all(round.map(apply))).filter(Boolean)) {
          if (!readFileSync(fd).equals(seededBytes(key.seed, key.size))) throw new Error('wrong backing file');
          closeSync(fd);
          seen[key.size > BLOCK ? 'handovers' : 'one-block handovers']++;
        }
        const [status] = local.cache.status();
        if (status.problem) throw new Error(status.problem);
        // A sparse file may need one more block for its extent tree.
        if (status.usedBytes > 6 * BLOCK || allocatedBytes(dir) > status.usedBytes + 4096) throw new Error('too full');
        seen.evictions += status.evictedBlocks;
        if (at !== 7) continue;
        await local.cache.close();
        local = await openCache({ diskPaths: [dir], diskBytes: 6 * BLOCK });
        if (local.cache.status()[0].usedBytes !== status.usedBytes) throw new Error('the index did not survive');
      }
    } finally {
      await local.cache.close();
    }
  });
  await fc.assert(property, { seed: 20261221, numRuns: 90 });
  for (const [name, count] of Object.entries(seen)) t.ok(count > 10, `${count} ${name}`);
});

t.test('the least recently used block goes first, and copies go before own blocks', async (t) => {
  const { cache, store, held } = await diskCache(t, 3);
  const key = objectOf(1, 9 * BLOCK);
  for (const index of [0, 1, 2]) await store(key, index);
  cache.touch(key, 0, true);
  await store(key, 3);
  t.same(held(key), [0, 2, 3]);
  t.equal(await store(key, 4, { own: false }), false, 'a copy displaces no own block');
  t.equal(await store(key, 4, { mayEvict: false }), false, 'nor does a guess');
  cache.touch(key, 3, false);
  await store(key, 5);
  t.same(held(key), [0, 2, 5]);
});

t.test('a run of blocks is stored as far as there is room for it', async (t) => {
  const { storeRun, held } = await diskCache(t, 4);
  const [first, second] = [objectOf(1, 6 * BLOCK), objectOf(2, 6 * BLOCK)];
  await storeRun(first, [0, 1, 2]);
  await storeRun(second, [0, 1, 2], { mayEvict: false });
  t.same([held(first), held(second)], [[0, 1, 2], [0]], 'a guess takes free room only');
  await storeRun(second, [0, 1]);
  t.same(
    [held(first), held(second)],
    [
      [1, 2],
      [0, 1],
    ],
    'a block that is held needs no room',
  );
  await storeRun(first, [3, 4], { own: false });
  t.same(
    [held(first), held(second)],
    [
      [1, 2],
      [0, 1],
    ],
    'copies displace no own blocks',
  );
  await storeRun(objectOf(3, 6 * BLOCK), [0, 1, 2, 3, 4, 5]);
  t.same(held(objectOf(3, 6 * BLOCK)), [0, 1, 2, 3], 'a run longer than the tier');
});

t.test('closing waits for a store that has yet to begin', async (t) => {
  const [first, key] = [await diskCache(t, 4), objectOf(1, 2 * BLOCK)];
  const convoy = new StoreConvoy(4 * BLOCK);
  const storing = first.storeRun(key, [0, 1], { after: convoy.join(2 * BLOCK) });
  await first.cache.close();
  await storing;
  t.same((await diskCache(t, 4, first.dirs)).held(key), [0, 1]);
});

t.test('a removal also takes the blocks of a store that has yet to begin', async (t) => {
  const [{ cache, storeRun, held }, key] = [await diskCache(t, 4), objectOf(1, 2 * BLOCK)];
  await Promise.all([storeRun(key, [0, 1], { after: new StoreConvoy(4 * BLOCK).join(2 * BLOCK) }), cache.remove(key)]);
  t.same(held(key), []);
});

t.test('a file that is handed over stays whole until it is closed', async (t) => {
  const { cache, store, storeAll, held } = await diskCache(t, 3);
  const [open, other] = [objectOf(1, 3 * BLOCK), objectOf(2, BLOCK)];
  await storeAll(open);
  const { fd } = await cache.openBacking(open);
  t.equal(await store(other, 0), false);
  t.ok(readFileSync(fd).equals(seededBytes(1, 3 * BLOCK)));
  closeSync(fd);
  await eventually(() => store(other, 0));
  t.same(held(open), [1, 2]);
});

t.test('a one-block file has one shared descriptor, and is evicted only once its reader has gone', async (t) => {
  const { cache, store, read, held } = await diskCache(t, 2);
  const [first, open, third, fourth] = [1, 2, 3, 4].map((seed) => objectOf(seed, BLOCK));
  for (const key of [first, open]) await store(key, 0);
  const { fd } = await cache.openBacking(open);
  for (const key of [third, fourth]) t.equal(await store(key, 0), true);
  t.same([first, open, third, fourth].map(held), [[], [0], [], [0]]);
  await Promise.all([read(open, 0), read(open, 0)]);
  closeSync(fd);
  // A second descriptor of the cache's own would look like a reader for ever.
  let seed = 5;
  await eventually(async () => (await store(objectOf(seed++, BLOCK), 0)) && held(open).length === 0);
});

t.test('a change between two writes stops the handover', async (t) => {
  const { cache, store, dir } = await diskCache(t, 3);
  const key = objectOf(1, 2 * BLOCK);
  await store(key, 0);
  await new Promise((resolve) => setTimeout(resolve, 20));
  writeFileSync(dataFiles(dir)[0], 'x', { flag: 'r+' });
  await store(key, 1);
  t.equal(await cache.openBacking(key), undefined);
  t.equal(cache.status()[0].damagedBlocks, 1);
});

/** Runs `act` once, after the cache's next write and before the cache learns that it has ended. */
async function duringNextWrite(act) {
  await using anyFile = await openHandle('/dev/null');
  const prototype = Object.getPrototypeOf(anyFile);
  const { writev } = prototype;
  prototype.writev = function (...args) {
    prototype.writev = writev;
    return writev.apply(this, args).finally(act);
  };
}

t.test('a change during a write stops the handover', async (t) => {
  const { cache, store, dir } = await diskCache(t, 3);
  const key = objectOf(1, 2 * BLOCK);
  await store(key, 0);
  const outsider = openSync(dataFiles(dir)[0], 'r+');
  await duringNextWrite(() => {
    writeSync(outsider, 'x');
    closeSync(outsider);
  });
  await store(key, 1);
  t.equal(await cache.openBacking(key), undefined);
  t.equal(cache.status()[0].damagedBlocks, 1);
});

function tryToOpen(path) {
  try {
    closeSync(openSync(path, constants.O_RDWR | constants.O_NONBLOCK));
    return 'opened';
  } catch ({ code }) {
    return code;
  }
}

t.test('nobody can open a file during a write, and a try has it checked before its handover', async (t) => {
  const { cache, store, dir } = await diskCache(t, 3);
  const key = objectOf(1, 2 * BLOCK);
  await store(key, 0);
  const [path] = dataFiles(dir);
  await duringNextWrite(() => t.equal(tryToOpen(path), 'EAGAIN'));
  await store(key, 1);
  t.equal(tryToOpen(path), 'opened');
  t.equal(cache.openBackingNow(key), undefined);
  const { fd } = await cache.openBacking(key);
  t.ok(readFileSync(fd).equals(seededBytes(1, 2 * BLOCK)));
  closeSync(fd);
});

t.test('a new one-block file is trusted, unless somebody tried to open it meanwhile', async (t) => {
  const dir = tempDir(t);
  const memory = seededBytes(1, 100);
  let count = 0;
  const create = async (meanwhile) => {
    const path = `${dir}/${count++}`;
    const creating = createFiles({ files: [{ path, at: 10, length: 50 }], onTmpfs: false }, { memory });
    while (!(await Promise.race([creating, setImmediate()]))) meanwhile(path);
    return { path, ...(await creating)[0] };
  };
  const alone = await create(() => undefined);
  t.same([readFileSync(alone.path), alone.trustedAt], [memory.subarray(10, 60), statSync(alone.path).ctimeMs]);
  // A try may come only after the write was found to be alone.
  const refused = async () => {
    const outcomes = [];
    const { trustedAt } = await create((path) => outcomes.push(tryToOpen(path)));
    return outcomes.includes('EAGAIN') && trustedAt === undefined;
  };
  await t.resolves(eventually(refused));
});

t.test('a one-block file replaces a leftover, whose reader keeps its bytes', async (t) => {
  const { cache, store, dir } = await diskCache(t, 3);
  const [first, key] = [objectOf(1, BLOCK), objectOf(2, BLOCK)];
  await store(first, 0);
  const path = dataFiles(dir)[0].replace(first.id, key.id);
  await using leftover = await openHandle(path, 'w+');
  await leftover.write('old', 0);
  t.ok(await store(key, 0));
  const { fd } = await cache.openBacking(key);
  t.ok(readFileSync(fd).equals(seededBytes(2, BLOCK)));
  closeSync(fd);
  t.equal(await leftover.readFile('utf8'), 'old');
});

t.test('a whole file is handed over without a wait, unless it was changed', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', 'tmpfs', dir]);
  const { cache, store } = await diskCache(t, 3, [dir]);
  const key = objectOf(1, 2 * BLOCK);
  await store(key, 0);
  t.equal(cache.openBackingNow(key), undefined, 'not while a block is missing');
  await store(key, 1);
  const [now, later] = [cache.openBackingNow(key), await cache.openBacking(key)];
  t.ok(readFileSync(now.fd).equals(seededBytes(1, 2 * BLOCK)));
  t.equal(now.identity, later.identity);
  for (const { fd } of [now, later]) closeSync(fd);
  await new Promise((resolve) => setTimeout(resolve, 20));
  writeFileSync(dataFiles(dir)[0], 'x', { flag: 'r+' });
  t.equal(cache.openBackingNow(key), undefined);
});

t.test('directories add up, also for one large object', async (t) => {
  const { storeAll, held, dirs } = await diskCache(t, 4, [tempDir(t), tempDir(t)]);
  const key = objectOf(1, 8 * BLOCK);
  await storeAll(key);
  t.equal(held(key).length, 8);
  t.same(dirs.map(allocatedBytes), [4 * BLOCK, 4 * BLOCK]);
});

t.test('a run goes to one directory, and spills into another only when that is full', async (t) => {
  const { storeRun, dirs } = await diskCache(t, 4, [tempDir(t), tempDir(t)]);
  const key = objectOf(1, 8 * BLOCK);
  await storeRun(key, [0, 1, 2]);
  t.same(dirs.map(allocatedBytes), [3 * BLOCK, 0]);
  await storeRun(key, [3, 4, 5, 6, 7]);
  t.same(dirs.map(allocatedBytes), [4 * BLOCK, 4 * BLOCK]);
});

t.test('a smaller capacity takes effect at once', async (t) => {
  const { arrange, storeAll, held, dir } = await diskCache(t, 4);
  const key = objectOf(1, 4 * BLOCK);
  await storeAll(key);
  await arrange({ diskBytes: BLOCK });
  t.same(held(key), [3]);
  await arrange({ diskBytes: 0 });
  t.same(dataFiles(dir), []);
});

t.test('an open file that outlasted a smaller capacity goes once it is closed, or with its tier', async (t) => {
  const { cache, arrange, storeAll, held, dir } = await diskCache(t, 4);
  const [first, second] = [objectOf(1, 4 * BLOCK), objectOf(2, BLOCK)];
  await storeAll(first);
  const opened = await cache.openBacking(first);
  await arrange({ diskBytes: BLOCK });
  t.same(held(first), [0, 1, 2, 3]);
  closeSync(opened.fd);
  await t.resolves(eventually(() => held(first).length === 1, 10_000));
  await storeAll(second);
  const { fd } = await cache.openBacking(second);
  await arrange({ diskBytes: 0 });
  t.same(dataFiles(dir), []);
  t.ok(readFileSync(fd).equals(seededBytes(2, BLOCK)), 'its reader reads on');
  closeSync(fd);
});

t.test('a ruined or lost index costs the data and leaves no files behind', async (t) => {
  for (const ruin of [(path) => writeFileSync(path, 'garbage'), (path) => rmSync(path)]) {
    const first = await diskCache(t, 4);
    const key = objectOf(1, 2 * BLOCK);
    await first.storeAll(key);
    await first.cache.close();
    const index = join(first.dir, 'efc-cache-v1', 'index');
    for (const name of readdirSync(index)) ruin(join(index, name));
    const second = await diskCache(t, 4, first.dirs);
    await eventually(() => dataFiles(first.dir).length === 0);
    t.equal(await second.store(key, 0), true);
  }
});

t.test('a file that is being read when the cache closes is still there afterwards', async (t) => {
  const key = objectOf(1, 4 * BLOCK);
  const first = await diskCache(t, 8);
  await first.storeAll(key);
  await first.cache.close();
  // Its file is not open yet, so this read has to wait.
  const second = await diskCache(t, 8, first.dirs);
  const [bytes] = await Promise.all([second.read(key, 0), second.cache.close()]);
  t.equal(bytes, undefined);
  t.equal(second.cache.status()[0].damagedBlocks, 0);
  const third = await diskCache(t, 8, first.dirs);
  t.same(third.held(key), [0, 1, 2, 3]);
  t.same(await third.read(key, 3), third.bytesOf(key, 3));
});

async function withNoDescriptors(t, work) {
  execFileSync('prlimit', [`--pid=${process.pid}`, '--nofile=512:']);
  // A tier that has just opened is still listing its files, and would free a descriptor later.
  await eventually(async () => !(await runOrThrow('ls', ['-l', `/proc/${process.pid}/fd/`])).includes('/data\n'));
  const taken = [];
  t.throws(
    () => {
      for (;;) taken.push(openSync('/dev/null', 'r'));
    },
    { code: 'EMFILE' },
  );
  try {
    return await work();
  } finally {
    for (const fd of taken) closeSync(fd);
  }
}

t.test('running out of descriptors during a store costs only its blocks', async (t) => {
  const [begun, fresh] = [objectOf(1, 2 * BLOCK), objectOf(2, BLOCK)];
  const first = await diskCache(t, 4);
  await first.store(begun, 0);
  await first.cache.close();
  const { cache, read, store, bytesOf } = await diskCache(t, 4, first.dirs);
  t.same(await withNoDescriptors(t, async () => [await store(begun, 1), await store(fresh, 0)]), [false, false]);
  t.has(cache.status()[0], { usedBytes: BLOCK, objects: 1 });
  t.same(await read(begun, 0), bytesOf(begun, 0));
  t.same([await store(begun, 1), await store(fresh, 0)], [true, true]);
});

t.test('running out of descriptors during a read or an eviction costs no cached file', async (t) => {
  const key = objectOf(1, 2 * BLOCK);
  const first = await diskCache(t, 4);
  await first.storeAll(key);
  await first.cache.close();
  const { cache, read, store, bytesOf, held } = await diskCache(t, 2, first.dirs);
  const bytes = await withNoDescriptors(t, async () => {
    // It would have to evict one block of the file.
    await store(objectOf(2, BLOCK), 0);
    return read(key, 0);
  });
  t.equal(bytes, undefined);
  t.equal(cache.status()[0].damagedBlocks, 0);
  await eventually(() => held(key).length === 2);
  t.same(await read(key, 0), bytesOf(key, 0));
});
