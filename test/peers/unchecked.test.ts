// Blocks that their owner sends without checking them, and that the asker checks.
import { closeSync, openSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { RangeSink } from '../../agent/peers/lane/range-sink.ts';
import { KiB, MiB, STRIPE_SIZE } from '../../agent/units.ts';
import { writeChecksums } from '../../agent/workers/checksums.ts';
import { LandingWriter } from '../../agent/workers/landing-writer.ts';
import { dataFiles, tierOf } from '../cache/local-cache.ts';
import { cluster, eventually, fileMatchesSeed, seededBytes, startBucket, tempDir } from '../support/index.ts';
import { bareCluster, fill, isWhole, memory, startWorkers } from './bare-node.ts';
import { bucketBytes } from './mounted.ts';

const workers = startWorkers(t);
const bucket = await startBucket(t);

t.test('a block is reported only if it is right, however it is cut up and whenever a race begins', async (t) => {
  const PAGE = 64;
  const block = fc.record({ length: fc.integer({ min: 1, max: 5 * PAGE }), isWrong: fc.nat(4).map((n) => n === 0) });
  const blocks = fc.array(block, { minLength: 1, maxLength: 4 });
  const settings = fc.record({
    step: fc.integer({ min: 1, max: 3 * PAGE }),
    isStored: fc.boolean(),
    racedAt: fc.nat(20),
  });
  const check = fc.property(blocks, settings, (blocks, { step, isStored, racedAt }) => {
    const landed = Buffer.alloc(8 * KiB);
    const targets = blocks.map(({ length }, index) => ({
      at: index * KiB,
      length,
      checksumsAt: isStored ? 4 * KiB + index * PAGE : undefined,
    }));
    const reports = [];
    const writer = new LandingWriter(landed, { targets, pageSize: PAGE, received: 0 }, (count) => reports.push(count));
    const sink = new RangeSink(0, writer, true, {});
    let reads = 0;
    for (const [index, { length, isWrong }] of blocks.entries()) {
      const bytes = seededBytes(index, length);
      sink.expectUnchecked(length, crc32(bytes));
      if (isWrong) bytes[(step * 7) % length] ^= 4;
      for (let at = 0; at < length; at += step) {
        if (reads++ === racedAt) sink.refuseUnchecked();
        sink.advance(bytes.copy(sink.space(), 0, at, at + step));
      }
    }
    const wrongAt = blocks.findIndex(({ isWrong }) => isWrong);
    const right = wrongAt < 0 ? targets : targets.slice(0, wrongAt);
    const isLanded = ({ at, length, checksumsAt }, index) =>
      landed.subarray(at, at + length).equals(seededBytes(index, length)) &&
      (!isStored || landed.readUInt32LE(checksumsAt) === crc32(landed.subarray(at, at + Math.min(PAGE, length))));
    return sink.isSpoiled === wrongAt >= 0 && reports.length === right.length && right.every(isLanded);
  });
  t.doesNotThrow(() => fc.assert(check, { seed: 1, numRuns: 500 }));
});

/** Has the owner lend a file that holds `bytes`, under the checksums of the right ones. */
function lendFile(t, owner, bytes) {
  const path = `${tempDir(t)}/block`;
  writeFileSync(path, bytes);
  const fd = openSync(path, 'r');
  t.teardown(() => closeSync(fd));
  const scratch = Buffer.concat([memory.subarray(0, MiB), Buffer.alloc(256)]);
  writeChecksums(scratch, { at: 0, length: MiB }, 16 * KiB, MiB);
  const at = memory.length - 2 * MiB;
  const span = { at, length: MiB };
  const read = { ...span, wanted: span, fd, position: 0, pageSize: 16 * KiB, checksumsAt: at + MiB, onTmpfs: true };
  owner.lend = (_request, borrow) => borrow([{ ...read, expected: scratch.toString('latin1', MiB) }]);
}

for (const clear of [true, false]) {
  const lane = clear ? 'in the clear' : 'with TLS';

  t.test(`${lane}, wrong bytes cannot land once another source has joined in`, async (t) => {
    const [asker, owner] = await bareCluster(t, workers, [
      { role: 2, clear },
      { clear, linked: true },
    ]);
    lendFile(t, owner, memory.subarray(0, MiB));
    t.ok(isWhole(await fill(asker, 'k', { length: MiB })));
    t.same(owner.requests, [], 'a right block is sent from its file alone');

    lendFile(t, owner, Buffer.alloc(MiB, 0xee));
    // The owner never gets to mend the damage, so only the other source's bytes can be right.
    owner.before = () => Promise.reject(new Error('no bucket'));
    owner.link.rate = MiB;
    let landed: Buffer;
    const race = async (transfer) => {
      const [{ at }] = transfer.landing().targets;
      landed = memory.subarray(at, at + MiB);
      await eventually(() => landed[0] === 0xee);
      await transfer.allowRace();
      t.equal(landed.at(-1), 0, 'the wrong block is half-way in');
      memory.copy(landed, 0, 0, MiB);
    };
    t.match(await fill(asker, 'k', { length: MiB, race }), { outcome: 'failed', received: 0 });
    t.ok(landed.equals(memory.subarray(0, MiB)));
  });

  t.test(`${lane}, damage to an owner's memory tier costs no read`, async (t) => {
    const content = { size: 3 * STRIPE_SIZE + 12_345, seed: 5 };
    await bucket.put('model', content);
    const options = { peer_encryption: clear ? 'no' : 'yes', g_metadata_CacheEnable: true, passthrough: 'no' };
    const nodes = await cluster(t, bucket, 1, { ...options, g_tier_DadiMemCacheCapacityMB: 64 });
    const [owner] = nodes.nodes;
    const client = { g_tier_DadiRootClientType: 2, g_tier_DadiMemCacheCapacityMB: undefined };
    t.ok(await fileMatchesSeed(owner.path('model'), content));
    await eventually(async () => (await tierOf(owner)).used_bytes >= content.size);
    const [file] = dataFiles((await tierOf(owner)).path);
    const readsRight = async (node) => t.ok(await fileMatchesSeed(node.path('model'), content));
    const drawnBy = async (settings) => {
      const node = await nodes.add({ ...client, ...settings });
      const drawn = await bucketBytes(bucket, () => readsRight(node));
      t.equal((await node.get('/v1/tier')).tier_direct_read, 0, 'the owner served it all');
      await node.stop();
      return drawn;
    };

    t.equal(await drawnBy({ g_tier_DadiCachePageSizeKB: 64, g_tier_BlockSize: 256 * KiB }), 0, 'other sizes');

    const fd = openSync(file, 'r+');
    writeSync(fd, 'damage', 10 * MiB + 77);
    closeSync(fd);
    t.equal(await drawnBy({}), MiB, 'one changed block is fetched again');
    t.equal((await tierOf(owner)).damaged_blocks, 1);

    truncateSync(file, 20 * MiB + 5);
    t.equal(await drawnBy({}), content.size - 20 * MiB, 'and so is the end of a file that was cut short');
  });
}
