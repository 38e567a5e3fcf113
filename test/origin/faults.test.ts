import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { HedgePolicy } from '../../agent/origin/range/hedge-policy.ts';
import { KiB, MiB } from '../../agent/units.ts';
import type { Fault } from '../../demo/bucket/faults.ts';
import { matchesSeed, startBucket } from '../support/index.ts';
import { openOrigin, startWorkers } from './support.ts';

const pool = startWorkers(t);
const bucket = await startBucket(t);
const SIZE = 4 * MiB;
t.jobs = 32;

/** An object with faults and an origin of its own, so that the tests can run together. */
async function faulty(t, key: string, ...faults: Fault[]) {
  const version = { key, size: SIZE, etag: await bucket.put(key, { size: SIZE, seed: 7 }) };
  for (const fault of faults) await bucket.fault({ key, ...fault });
  const gets = async () =>
    (await bucket.requests()).filter((request) => request.key === key && request.operation === 'get');
  return { version, gets, ...(await openOrigin(t, pool, bucket)) };
}

const SURVIVED: Record<string, Fault> = {
  throttled: { status: 503, count: 4 },
  'too-many': { status: 429, count: 2 },
  reset: { reset: true, count: 3 },
  unanswered: { hang: true, count: 1 },
  'cut-every-time': { cut: true, afterBytes: 300_001 },
  'range-ignored': { ignoreRange: true },
  'range-ignored-and-cut': { ignoreRange: true, cut: true, afterBytes: 2 * MiB + 1, count: 2 },
  'wrong-range': { wrongRange: true, count: 2 },
  trickle: { rate: 100, count: 1 },
};
for (const [key, fault] of Object.entries(SURVIVED)) {
  t.test(`a read survives: ${key}`, async (t) => {
    const { version, read, gets } = await faulty(t, key, fault);
    t.ok(matchesSeed(await read(version, MiB, 2 * MiB), 7, MiB));
    t.ok((await gets()).every(({ ifMatch }) => ifMatch?.includes(version.etag)));
  });
}

for (const how of ['cut', 'stall']) {
  t.test(`a ${how} resumes at the byte where it stopped`, async (t) => {
    const { version, read, gets } = await faulty(t, how, { [how]: true, afterBytes: 1_234_567, count: 1 });
    t.ok(matchesSeed(await read(version), 7));
    t.same(
      (await gets()).map(({ range }) => range),
      [`bytes=0-${SIZE - 1}`, `bytes=1234567-${SIZE - 1}`],
    );
  });
}

t.test('no byte of another version lands, even when If-Match is ignored', async (t) => {
  const { version, origin } = await faulty(t, 'other', { wrongEtag: true });
  const { transfer, bytes } = pool.transferOf(version);
  await t.rejects(origin.fill(transfer), { code: 'STALE' });
  t.notOk(bytes().some(Boolean));
});

t.test('HEAD and listings are retried', async (t) => {
  const faults = (['head', 'list'] as const).flatMap((operation) =>
    [{ status: 503 }, { reset: true }].map((does) => ({ operation, count: 1, ...does })),
  );
  const { version, origin } = await faulty(
    t,
    'meta',
    ...faults,
    { operation: 'list', cut: true, count: 1 },
    { operation: 'list', stall: true, count: 1 },
  );
  t.match(await origin.head('meta'), version);
  t.match((await origin.list({ prefix: 'meta', recursive: true })).objects, [version]);
});

t.test('the access check waits for a late bucket', async (t) => {
  const { origin, requests } = await faulty(t, 'late', { delayMs: 5000 });
  await origin.checkAccess('late');
  t.match(requests.at(-1), { operation: 'list', status: 200 });
});

t.test('an abort ends a wait for metadata with its reason', async (t) => {
  const { origin } = await faulty(t, 'abort', { operation: 'head', hang: true }, { operation: 'list', status: 503 });
  const controller = new AbortController();
  const { signal } = controller;
  const calls = [origin.head('abort', signal), origin.list({ prefix: 'abort', recursive: true }, signal)];
  await sleep(100);
  controller.abort(new Error('interrupted'));
  await Promise.all(calls.map((call) => t.rejects(call, { message: 'interrupted' })));
});

t.test('a straggler is raced and dropped', async (t) => {
  // Fast enough not to count as silent, so only a hedge can replace it. Alone it would take a minute.
  const { version, read, gets } = await faulty(t, 'straggler', { skip: 8, count: 1, rate: 64 * KiB });
  for (let index = 0; index < 8; index++) await read(version, 0, MiB);
  t.ok(matchesSeed(await read(version), 7));
  const [slow, hedge] = (await gets()).slice(8);
  t.equal(hedge?.range, `bytes=0-${MiB - 1}`);
  t.ok(slow && slow.bytes < SIZE / 2);
});

t.test('hedges keep to their budget, and skip a general slowdown', async (t) => {
  const policy = new HedgePolicy();
  const finishOne = (now: number) => policy.end(policy.begin(8 * MiB, now), true, now + 100);
  for (let index = 0; index < 10; index++) finishOne(index * 100);
  const running = Array.from({ length: 64 }, () => policy.begin(8 * MiB, 1000));
  const granted = (now: number) => running.filter((attempt) => policy.grant(attempt, 0, MiB, now)).length;
  t.equal(granted(9000), 0, 'nothing has overtaken them');
  finishOne(1001);
  t.equal(granted(1110), 0, 'they are not yet far slower');
  t.equal(granted(9000), 2, 'one block and 2% of 88 MiB');
});
