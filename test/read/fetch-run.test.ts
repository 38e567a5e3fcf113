import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { BufferedBlock } from '../../agent/read/buffered-block.ts';
import { FetchRun } from '../../agent/read/fetch-run.ts';
import { ReadStats } from '../../agent/read/stats.ts';
import { TokenBucket } from '../../agent/read/token-bucket.ts';
import { KiB } from '../../agent/units.ts';
import { BufferPool } from '../../agent/workers/buffer-pool.ts';

const SIZE = 64 * KiB;

t.test('a slow peer is hurried, and raced by the bucket only once its unchecked bytes have stopped', async (t) => {
  const [askedToStop, stopped, peerEnded] = [1, 2, 3].map(() => Promise.withResolvers());
  let hurries = 0;
  const fromPeer = (transfer) => {
    transfer.hurry = () => hurries++;
    transfer.stopUnchecked = () => {
      askedToStop.resolve();
      return stopped.promise;
    };
    return peerEnded.promise;
  };
  let bucketRequests = 0;
  const fromBucket = async (transfer) => {
    bucketRequests++;
    transfer.progress(SIZE);
  };
  const buffers = new BufferPool(4 * SIZE, SIZE, 4 * KiB);
  const parts = {
    buffers,
    cache: { fetchInPlace: () => undefined, isEnabled: false },
    cluster: () => ({ fill: fromPeer }),
    origin: { fill: fromBucket },
    traffic: new TokenBucket(0),
    stats: new ReadStats(),
  };
  const object = { id: 'id', size: SIZE, version: { key: 'key', etag: 'etag', size: SIZE } };
  const block = new BufferedBlock(0, SIZE, buffers.take(), true, () => {});
  const fetch = new FetchRun(parts, object, [block], { purpose: 'reader', need: 'waiting' });
  const running = fetch.run();
  await nextTurn();
  fetch.onAwaited(block, true);
  await nextTurn();
  t.equal(hurries, 0, 'a short wait costs no message');

  await Promise.race([askedToStop.promise, block.arrival.promise]);
  await nextTurn();
  t.equal(hurries, 1);
  t.equal(bucketRequests, 0);
  stopped.resolve();
  t.ok(await block.arrival.promise);
  t.equal(block.source, 'bucket');
  await nextTurn();
  t.equal(block.slot.references, 1, 'the slot is held while the peer may still write to it');
  peerEnded.resolve('failed');
  await running;
  t.equal(block.slot.references, 0);
});
