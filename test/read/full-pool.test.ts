import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { createReadServices } from '../../agent/read/read-services.ts';
import { ReadStats } from '../../agent/read/stats.ts';
import { TokenBucket } from '../../agent/read/token-bucket.ts';
import { GiB, KiB, MiB, STRIPE_SIZE } from '../../agent/units.ts';
import { BufferPool } from '../../agent/workers/buffer-pool.ts';

/** The least that `prefetch_mb` allows. */
const SLOTS = 16;
const version = { key: 'key', etag: 'etag', size: 5 * STRIPE_SIZE };

/** The real read path, with tiers that are full and a bucket that answers when told to. */
function startReadPath() {
  const buffers = new BufferPool(SLOTS * MiB, MiB, 16 * KiB);
  const answers = [];
  const services = createReadServices({
    buffers,
    cache: {
      isEnabled: true,
      fetchInPlace() {},
      find() {},
      holdsForLong: () => false,
      touch() {},
      touchAll() {},
      store: async () => {},
      hasFreeRoom: () => false,
      heldBytes: () => 0,
      capacity: () => GiB,
    },
    cluster: () => ({ fill: async () => 'alone', keeps: () => true, members: () => [] }),
    origin: {
      id: 'bucket',
      fill: (transfer) => new Promise((resolve) => answers.push(() => resolve(transfer.progress(transfer.length)))),
    },
    traffic: new TokenBucket(0),
    stats: new ReadStats(),
  });
  return { buffers, answers, ...services };
}

const step = fc.noBias(
  fc.record({
    kind: fc.constantFrom('read', 'read', 'serve', 'warm', 'answer', 'answer'),
    stripe: fc.nat(4),
    block: fc.nat(7),
  }),
);

t.test('in a small pool, readers, peers and warm-ups all end, and give every buffer back', async (t) => {
  let fullSteps = 0;
  for (const steps of fc.sample(fc.array(step, { minLength: 40, maxLength: 40 }), { seed: 3, numRuns: 100 })) {
    const { buffers, answers, reader, server, nodeCache } = startReadPath();
    const actions = {
      async read({ stripe, block }) {
        const offset = stripe * STRIPE_SIZE + (block + 1) * MiB - 4 * KiB;
        (await reader.read(version, offset, 8 * KiB, { isDirect: true, threadId: 1 })).release();
      },
      async serve({ stripe, block }) {
        const range = { offset: stripe * STRIPE_SIZE, length: (block + 1) * MiB };
        for await (const lease of server.serve({ version, ...range, effort: 'owner', mayWaitForPeers: true }))
          lease.release();
      },
      warm: ({ stripe }) =>
        nodeCache
          .warm(version, stripe, new AbortController().signal)
          .catch((error) => error.code === 'NO_ROOM' || Promise.reject(error)),
      answer: async ({ block }) => answers.splice(block % (answers.length || 1), 1)[0]?.(),
    };
    const errors = [];
    let underWay = 0;
    for (const input of steps) {
      underWay++;
      actions[input.kind](input)
        .catch((error) => errors.push(error.message))
        .finally(() => underWay--);
      await nextTurn();
      if (!buffers.hasRoom(2, 'reader')) fullSteps++;
    }
    const deadline = performance.now() + 30_000;
    while (errors.length === 0 && (underWay > 0 || !buffers.hasRoom(SLOTS, 'held'))) {
      if (performance.now() > deadline) errors.push(`${underWay} never ended, or a buffer was lost`);
      for (const answer of answers.splice(0)) answer();
      await nextTurn();
    }
    if (errors.length > 0) return t.same(errors, []);
  }
  t.ok(fullSteps > 100, `the pool was full at ${fullSteps} steps`);
});
