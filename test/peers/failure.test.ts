import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { keyProver } from '../../agent/peers/admission/peer-key.ts';
import { KiB, MiB } from '../../agent/units.ts';
import { eventually } from '../support/index.ts';
import { bareCluster, fill, isWhole, keyRanking, startWorkers } from './bare-node.ts';

const workers = startWorkers(t);
const STALL_LIMIT_MS = 10_000;
// These mostly wait, so they do it side by side.
t.jobs = 10;

/** An asker, and three members that rank in this order for `key` and have each been used once. */
async function ranked(t) {
  const [asker, ...members] = await bareCluster(t, workers, [{ role: 2 }, { linked: true }, { linked: true }, {}]);
  for (const member of members) {
    await eventually(async () => {
      await fill(asker, keyRanking(asker, [member]), { length: KiB });
      return member.requests.pop();
    });
  }
  await eventually(() => members.every((member) => asker.stateOf(member).state === 'up'));
  return { asker, members, key: keyRanking(asker, members) };
}

t.test('a node that comes up, or restarts with new keys, is used at once', async (t) => {
  const [asker, owner] = await bareCluster(t, workers, [{ role: 2 }, { started: false }]);
  t.match(await fill(asker, 'k'), { outcome: 'failed', received: 0 });
  t.match(asker.stateOf(owner), { state: 'down', problem: /Nothing listens/ });
  await sleep(100);
  await owner.start();
  t.ok(isWhole(await fill(asker, 'k')));
  await owner.cluster.close();
  await owner.start();
  t.ok(isWhole(await fill(asker, 'k')));
});

t.test('a transfer whose owner dies goes on from where it stopped, on the stand-in', async (t) => {
  const { asker, members, key } = await ranked(t);
  const [owner, standIn] = members;
  owner.before = async (_request, offset) => {
    if (offset < 2 * MiB) return;
    await sleep(1000);
    await owner.cluster.close();
  };
  t.ok(isWhole(await fill(asker, key, { length: 4 * MiB })));
  t.match(standIn.requests, [{ offset: 2 * MiB, length: 2 * MiB, effort: 'owner' }]);
  t.ok(standIn.cluster.keeps({ key, etag: 'e', size: 8 * MiB }, 0), 'which keeps the stripe');
  standIn.requests.length = 0;
  members[2].before = () => Promise.reject(Object.assign(new Error(), { code: 'NOT_HELD' }));
  t.match(await fill(standIn, key, { purpose: 'owner' }), { outcome: 'failed' }, 'and counts its fetch as direct');
});

t.test('a frozen owner costs one delay, and is used again when it thaws', async (t) => {
  const { asker, members, key } = await ranked(t);
  const [owner, standIn] = members;
  owner.link.frozen = true;
  const first = await fill(asker, key);
  t.ok(isWhole(first) && first.ms < STALL_LIMIT_MS, `${first.ms} ms`);
  t.equal(asker.stateOf(owner).state, 'down');
  t.ok(isWhole(await fill(asker, key)));
  t.same([owner.requests.length, standIn.requests.length], [1, 2]);
  owner.link.frozen = false;
  await eventually(() => asker.stateOf(owner).state === 'up');
  t.ok(isWhole(await fill(asker, key)));
  t.equal(owner.requests.length, 2);
});

t.test('two frozen nodes in turn stall a reader for less than 10 s', async (t) => {
  const { asker, members, key } = await ranked(t);
  for (const { link } of members.slice(0, 2)) link.frozen = true;
  const first = await fill(asker, key);
  t.ok(first.ms < STALL_LIMIT_MS, `${first.ms} ms`);
  t.ok(isWhole(await fill(asker, key)), 'the third stands in');
});

t.test('a link cut to 100 KiB/s costs one delay, and probes do not bring it back until it is whole', async (t) => {
  const { asker, members, key } = await ranked(t);
  const [owner] = members;
  owner.link.rate = 100 * KiB;
  const first = await fill(asker, key);
  t.ok(isWhole(first) && first.ms < STALL_LIMIT_MS, `${first.ms} ms`);
  t.match(asker.stateOf(owner), { state: 'slow', problem: /KiB\/s/ });
  for (const end = performance.now() + 5000; performance.now() < end; await sleep(250)) {
    await fill(asker, key, { length: KiB });
  }
  t.equal(owner.requests.length, 1);
  owner.link.rate = Number.POSITIVE_INFINITY;
  await eventually(() => asker.stateOf(owner).state === 'up');
  t.equal(owner.leases, 0);
});

t.test('a slow peer is still reported as slow when hanging up on it cuts a background check short', async (t) => {
  const key = keyProver(Buffer.from('a shared secret'));
  let gate: Promise<void> | undefined;
  const prover = { ...key, proveAccess: (...args) => Promise.resolve(gate).then(() => key.proveAccess(...args)) };
  const [asker, owner] = await bareCluster(t, workers, [
    { role: 2, prover },
    { linked: true, prover: key },
  ]);
  await eventually(async () => isWhole(await fill(asker, 'k', { length: KiB })));
  owner.link.rate = 100 * KiB;
  // The check begins 2 s after the first hello, and the link is judged after 3 s.
  const { promise, resolve } = Promise.withResolvers<void>();
  gate = promise;
  await fill(asker, 'k');
  resolve();
  await sleep(200);
  t.match(asker.stateOf(owner), { state: 'slow', problem: /KiB\/s/ });
});

t.test('a saturated link is not taken for a failed one', async (t) => {
  const { asker, members, key } = await ranked(t);
  members[0].link.rate = 2 * MiB;
  const results = await Promise.all(Array.from({ length: 8 }, () => fill(asker, key)));
  t.ok(results.every(isWhole));
  t.same(members[1].requests, []);
});

t.test('an owner is waited for while its bucket is slow, but not when it hangs', async (t) => {
  const { asker, members, key } = await ranked(t);
  const [owner, standIn] = members;
  const { promise: hung, resolve } = Promise.withResolvers();
  owner.before = ({ offset }) => (offset === 0 ? sleep(4000) : hung);
  const [slow, stalled] = await Promise.all([0, 1].map((offset) => fill(asker, key, { offset, length: MiB })));
  t.ok(isWhole(slow));
  t.ok(stalled.outcome === 'failed' && stalled.ms < STALL_LIMIT_MS, `${stalled.ms} ms`);
  t.equal(asker.stateOf(owner).state, 'up');
  t.same(standIn.requests, []);
  resolve();
  await sleep(10);
  t.equal(owner.leases, 0, 'the block that came too late is released');
});

t.test('a call waits for a working peer, and fails on a frozen one', async (t) => {
  const { asker, members } = await ranked(t);
  const call = (member) => asker.cluster.call(member.address, 'work', {}, AbortSignal.timeout(30_000));
  for (const { cluster } of members) cluster.handle('work', () => sleep(7000, 'finished'));
  members[0].link.frozen = true;
  await Promise.all([
    t.rejects(call(members[0]), { code: 'UNAVAILABLE' }),
    t.resolveMatch(call(members[2]), 'finished'),
  ]);
});
