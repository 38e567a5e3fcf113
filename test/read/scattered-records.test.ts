import { closeSync, constants, openSync, readSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { range } from '../namespace/support.ts';
import { matchesSeed, mount, startBucket } from '../support/index.ts';
import { bytesUnder, warm } from '../warmup/support.ts';

const BLOCKS = 128;
const content = { size: BLOCKS * MiB, seed: 21 };
const bucket = await startBucket(t, { latencyMs: 10 });
const pages = fc.sample(fc.noBias(fc.nat(content.size / (4 * KiB) - 1)), { seed: 3, numRuns: 2 * BLOCKS });
const randomOffsets = pages.map((page) => page * 4 * KiB);

/** Returns the blocks that the bucket sent, and how many of them no read began in. */
async function readPages(node, key, offsets, length = 4 * KiB) {
  await bucket.put(key, content);
  const file = openSync(node.path(key), constants.O_DIRECT);
  using _closing = { [Symbol.dispose]: () => closeSync(file) };
  const page = Buffer.alloc(length);
  for (const offset of offsets) {
    readSync(file, page, 0, page.length, offset);
    if (!matchesSeed(page, content.seed, offset)) throw new Error(`wrong bytes at ${offset}`);
  }
  await sleep(400);
  const fetched = (await bytesUnder(bucket, key)) / MiB;
  return { fetched, guessed: fetched - new Set(offsets.map((offset) => Math.floor(offset / MiB))).size };
}

t.test('random reads that find their data cached pay for the rest of the file, a block each', async (t) => {
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 5 * BLOCKS });
  for (const count of [20, 60, 100]) {
    const { fetched } = await readPages(node, `first-${count}.h5`, randomOffsets.slice(0, count));
    t.ok(fetched <= count, `${count} reads fetch ${fetched} blocks`);
  }
  const { fetched, guessed } = await readPages(node, 'all.h5', randomOffsets);
  t.equal(fetched, BLOCKS);
  t.ok(guessed > 10, `${guessed} of them untouched`);
});

t.test('nothing is guessed without cause or room', async (t) => {
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 1.75 * BLOCKS });
  const inFewBlocks = range(100).map((turn) => [90, 10, 50][turn % 3] * MiB + (randomOffsets[turn] % MiB));
  t.match(await readPages(node, 'index.db', inFewBlocks), { guessed: 0 }, 'for jumps within a few blocks');
  t.match(await readPages(node, 'table.parquet', randomOffsets), { guessed: 0 }, 'in a table');
  t.match(await readPages(node, 'late.h5', randomOffsets.slice(0, BLOCKS)), { guessed: 0 }, 'if the rest would evict');
});

t.test('hits before the reads show anything are not saved up', async (t) => {
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 2 * BLOCKS });
  const inIndex = randomOffsets.map((offset) => offset % (2 * MiB));
  t.ok((await readPages(node, 'hot.db', [...inIndex, ...randomOffsets.slice(0, 20)])).fetched <= 22);
});

t.test("a thread's epoch over one file pays for one more, also in a full cache", async (t) => {
  const node = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 3 * BLOCKS });
  const epoch = (key, perBlock) => {
    const records = range(perBlock * BLOCKS);
    const [order] = fc.sample(fc.shuffledSubarray(records, { minLength: records.length }), { seed: 4, numRuns: 1 });
    const length = MiB / perBlock;
    return readPages(
      node,
      key,
      order.map((record) => record * length),
      length,
    );
  };
  const sample = async (key) => (await readPages(node, key, randomOffsets.slice(0, 40))).fetched;
  await bucket.put('filler', { size: 3 * content.size, seed: 22 });
  await warm(node, 'filler');
  await epoch('whole-blocks.h5', 1);
  t.ok((await sample('unpaid.h5')) <= 40, 'reads that each took a block have paid for nothing');
  await epoch('shard-0.h5', 8);
  t.match(
    await readPages(node, 'header.h5', [0, content.size - MiB - 4 * KiB], 8 * KiB),
    { fetched: 3 },
    'not for its ends',
  );
  t.equal(await sample('shard-1.h5'), BLOCKS);
  t.ok((await sample('shard-2.h5')) <= 40);
});
