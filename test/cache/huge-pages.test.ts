import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { runOrThrow, tempDir } from '../support/index.ts';
import { allocatedBytes, objectOf, openCache, poolsOf, workers } from './local-cache.ts';

t.teardown(() => workers.close());

const range = (from, to) => Array.from({ length: to - from }, (_, at) => from + at);

async function memoryCache(t, pools) {
  const dir = tempDir(t);
  const local = await openCache({ memoryPath: dir, memoryBytes: 256 * MiB }, pools);
  t.teardown(async () => {
    await local.cache.close();
    await pools.workers.close();
    await runOrThrow('umount', ['--lazy', dir]);
  });
  return { ...local, dir };
}

for (const block of [64 * KiB, MiB, 4 * MiB]) {
  t.test(`a memory tier with blocks of ${block / KiB} KiB takes no more memory than it counts`, async (t) => {
    /** The blocks in a huge page, or one. */
    const huge = Math.ceil((2 * MiB) / block);
    const { cache, store, read, bytesOf, arrange, dir } = await memoryCache(t, poolsOf(block, 4 * huge + 4));
    const check = (name) => t.equal(allocatedBytes(dir), cache.status()[0].usedBytes, name);
    t.not(statSync(dir).dev, statSync(dirname(dir)).dev, 'it has a tmpfs of its own');
    const cases = {
      'a lone first block': [8 * huge * block, [0]],
      'lone blocks further in': [8 * huge * block, [huge + 1, 4 * huge - 1, 6 * huge]],
      'an odd run from the start': [8 * huge * block, range(0, huge + 1)],
      'a run with two odd ends': [8 * huge * block, range(huge - 1, 3 * huge + 1)],
      'a last block of one byte': [2 * huge * block + 1, [2 * huge]],
      'a last block just short of full': [2 * huge * block - 5000, [2 * huge - 1]],
      'a run into a short last block': [2 * huge * block + 0.75 * block + 1, range(huge, 2 * huge + 1)],
      'a file of one short block': [Math.floor(0.6 * block), [0]],
      'a small file': [20_000, [0]],
    };
    for (const [seed, [name, [size, indexes]]] of Object.entries(cases).entries()) {
      const key = objectOf(seed, size);
      const stored = await Promise.all(indexes.map((index) => store(key, index)));
      t.ok(stored.every(Boolean) && (await read(key, indexes[0])).equals(bytesOf(key, indexes[0])));
      check(name);
    }
    const whole = objectOf(99, 2 * huge * block);
    await arrange({ memoryBytes: whole.size });
    await Promise.all(range(0, 2 * huge).map((index) => store(whole, index)));
    check('whole huge pages');
    await arrange({ memoryBytes: whole.size - block });
    check('a block evicted from a huge page');
    t.equal(await store(whole, 0), true);
    check('and stored again');
  });
}

t.test('a run that the tier was too slow to map is stored as any other', async (t) => {
  const { cache, storeRun, read, bytesOf, dir } = await memoryCache(t, poolsOf(MiB, 16));
  const key = objectOf(1, 16 * MiB);
  const beforeFetch = (blocks) => {
    const { ready } = cache.fetchInPlace(key, blocks, () => t.fail('spoiled'));
    // Outlasts the run's patience while its file is still being opened.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
    return ready;
  };
  // The loop's next stop is then its timers.
  await new Promise(setImmediate);
  await storeRun(key, range(0, 8), { beforeFetch });
  for (const index of range(0, 8)) t.ok((await read(key, index))?.equals(bytesOf(key, index)), `block ${index}`);
  t.equal(allocatedBytes(dir), 8 * MiB);
});
