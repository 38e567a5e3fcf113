import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { EfcError } from '../../agent/errors.ts';
import { Grants } from '../../agent/peers/admission/grants.ts';
import { KiB, MiB } from '../../agent/units.ts';
import { eventually } from '../support/index.ts';
import { bareCluster, fill, isWhole, keyRanking, memory, startWorkers } from './bare-node.ts';

const workers = startWorkers(t);

for (const clear of [false, true]) {
  t.test(`a lane ${clear ? 'in the clear' : 'with TLS'}`, async (t) => {
    const [asker, owner] = await bareCluster(t, workers, [{ role: 2, clear }, { clear }]);
    t.ok(isWhole(await fill(asker, 'k', { length: 8 * MiB })), 'carries a whole stripe');
    t.ok(isWhole(await fill(asker, 'k', { offset: 8 * MiB - 1, length: 1 })), 'and its last byte');
    t.ok(isWhole(await fill(asker, '\x01"é\ud83d\n'.repeat(128), { offset: 5, length: MiB + 7 })), 'for an odd key');
    t.equal(owner.requests.at(-1).version.key, '\x01"é\ud83d\n'.repeat(128));

    const many = Array.from({ length: clear ? 512 : 2100 }, (_, at) =>
      fill(asker, `k${at}`, { offset: at, length: 4 * KiB }),
    );
    t.ok((await Promise.all(many)).every(isWhole), 'queues requests, also more than may be open');
    t.equal(asker.stateOf(owner).state, 'up');
    owner.mostLeases = 0;
    const large = await Promise.all(Array.from({ length: 12 }, () => fill(asker, 'k', { length: 8 * MiB })));
    t.ok(large.every(isWhole));
    t.ok(owner.mostLeases <= 16, `96 blocks took ${owner.mostLeases} leases at a time`);

    owner.fromBucket = true;
    t.match(await fill(asker, 'k'), { outcome: 'done', fromBucket: true });
    await eventually(() => owner.leases === 0);
    t.equal(asker.cluster.status().bytesReceived, owner.cluster.status().bytesSent);
  });
}

t.test('data is readable on the wire only when both nodes allow it', async (t) => {
  for (const [askerClear, ownerClear] of [
    [true, true],
    [true, false],
    [false, true],
  ]) {
    const [asker, owner] = await bareCluster(t, workers, [
      { role: 2, clear: askerClear },
      { clear: ownerClear, linked: true },
    ]);
    owner.link.seen = [];
    t.ok(isWhole(await fill(asker, 'k', { length: 4 * KiB })));
    const wire = Buffer.concat(owner.link.seen);
    t.equal(wire.includes(memory.subarray(0, 64)), askerClear && ownerClear);
    // A ServerHello: its random, a session id of 32 bytes, then the cipher suite.
    const suite = owner.link.seen.find((chunk) => chunk[0] === 0x16 && chunk[5] === 2)?.readUInt16BE(76);
    t.equal(suite, askerClear && ownerClear ? undefined : 0x1301, 'otherwise TLS_AES_128_GCM_SHA256');
  }
});

t.test('a node with many threads opens more lanes under load, and replaces those that were closed', async (t) => {
  const many = { size: 8, pick: () => workers.pick() };
  const [asker, owner] = await bareCluster(t, many, [{ role: 2 }, { linked: true }]);
  const results = await Promise.all(Array.from({ length: 5 }, () => fill(asker, 'k', { length: 8 * MiB })));
  t.ok(results.every(isWhole));
  t.equal(owner.link.connections, 1 + 3, 'one for libp2p, and a lane for each 16 MiB');
  // As the owner does with idle ones.
  owner.link.cutLanes();
  await sleep(500);
  t.ok(isWhole(await fill(asker, 'k')));
  t.equal(asker.stateOf(owner).state, 'up');
});

t.test("an owner's bucket error sends the asker to the bucket, and is not held against the owner", async (t) => {
  const [asker, owner, next] = await bareCluster(t, workers, [{ role: 2 }, {}, {}]);
  const key = keyRanking(asker, [owner]);
  for (const code of ['STALE', 'DENIED', 'UNAVAILABLE']) {
    owner.before = (_request, offset) => {
      if (offset > 0) throw new EfcError(code, 'no');
    };
    t.match(await fill(asker, key), { outcome: 'failed', received: MiB, right: true });
  }
  t.equal(asker.stateOf(owner).state, 'up');
  t.same(next.requests, []);
});

t.test('blocks that wait for the bucket do not hold up cached ones', async (t) => {
  const [asker, owner] = await bareCluster(t, workers, [{ role: 2 }, {}]);
  const { promise: bucket, resolve } = Promise.withResolvers();
  owner.before = ({ version }) => (version.key === 'cold' ? bucket : undefined);
  const cold = Array.from({ length: 32 }, () => fill(asker, 'cold'));
  t.ok(isWhole(await fill(asker, 'warm')));
  resolve();
  t.ok((await Promise.all(cold)).every(isWhole));
});

t.test('a block that a reader waits for passes read-ahead on a full link', async (t) => {
  const [asker, owner] = await bareCluster(t, workers, [{ role: 2 }, { linked: true }]);
  await fill(asker, 'first', { length: 1 });
  owner.link.rate = 32 * MiB;
  const race = (transfer) => transfer.watch();
  const fills = [
    ...Array.from({ length: 48 }, () => fill(asker, 'ahead', { length: MiB })),
    fill(asker, 'relayed', { length: 8 * MiB, race }),
    fill(asker, 'awaited', { length: MiB, race }),
  ];
  t.ok((await Promise.all(fills)).every(isWhole));
  const served = owner.requests.map(({ version }) => version.key);
  t.ok(served.indexOf('awaited') < 40, `it went at place ${served.indexOf('awaited')} of 50`);
  t.equal(served.at(-1), 'relayed', 'a long request keeps its place');
});

for (const isOlder of [false, true]) {
  t.test(`hurried read-ahead ${isOlder ? 'keeps its place on an older peer' : 'passes the rest'}`, async (t) => {
    const { ticket } = Grants.prototype;
    if (isOlder) {
      t.capture(Grants.prototype, 'ticket', function (...args) {
        return { ...ticket.apply(this, args), takesHurry: undefined };
      });
    }
    const [asker, owner] = await bareCluster(t, workers, [{ role: 2 }, { linked: true }]);
    await fill(asker, 'first', { length: 1 });
    owner.link.rate = 32 * MiB;
    const race = async (transfer) => {
      await eventually(() => owner.requests.length > 1);
      transfer.hurry?.();
    };
    const fills = Array.from({ length: 48 }, () => fill(asker, 'ahead', { length: MiB }));
    fills.push(fill(asker, 'hurried', { length: MiB, race }));
    t.ok((await Promise.all(fills)).every(isWhole));
    const place = owner.requests.findIndex(({ version }) => version.key === 'hurried');
    t.ok(isOlder ? place === 49 : place < 40, `it went at place ${place} of 49`);
  });
}

t.test('calls', async (t) => {
  const [caller, callee] = await bareCluster(t, workers, [
    { role: 2, prefixes: ['a/', 'b/c/', 'x/'] },
    { prefixes: ['a/b/', 'b/'] },
  ]);
  const call = (method, payload, signal = AbortSignal.timeout(30_000)) =>
    caller.cluster.call(callee.address, method, payload, signal);
  callee.cluster.handle('echo', async (payload) => payload);
  callee.cluster.handle('who', async (_payload, who) => who);
  callee.cluster.handle('deny', async () => Promise.reject(new EfcError('DENIED', 'not yours')));
  const big = 'x'.repeat(4 * MiB - 2);
  t.ok((await call('echo', big)) === big, '4 MiB each way');
  t.equal(await call('echo', undefined), undefined);
  await t.rejects(call('echo', big + big), { code: 'BAD_INPUT' });
  await t.rejects(call('deny', {}), { code: 'DENIED', message: 'not yours' });
  await t.rejects(call('unknown', {}), { code: 'UNAVAILABLE' });
  t.same((await call('who', {})).prefixes.sort(), ['a/b/', 'b/c/']);
  const numbers = Array.from({ length: 200 }, (_, index) => index);
  t.same(await Promise.all(numbers.map((index) => call('echo', index))), numbers);

  let handlerSignal: AbortSignal | undefined;
  callee.cluster.handle('wait', (_payload, _who, signal) => {
    handlerSignal = signal;
    return once(signal, 'abort');
  });
  const giveUp = new AbortController();
  const waiting = call('wait', {}, giveUp.signal);
  await eventually(() => handlerSignal);
  giveUp.abort(new Error('enough'));
  await t.rejects(waiting, { message: 'enough' });
  await eventually(() => handlerSignal.aborted);
  t.equal(caller.stateOf(callee).state, 'up', 'giving up is not held against the peer');
});

t.test('prefixes bound what is asked, and may change', async (t) => {
  const [asker, owner] = await bareCluster(t, workers, [{ role: 2, prefixes: ['a/', 'b/'] }, { prefixes: ['a/'] }]);
  t.ok(isWhole(await fill(asker, 'a/1')));
  t.match(await fill(asker, 'b/1'), { outcome: 'alone', received: 0 });
  t.equal(owner.requests.length, 1);

  owner.cluster.setPrefixes(['']);
  await eventually(async () => isWhole(await fill(asker, 'b/1')));
  t.match(await fill(asker, 'c/1'), { received: 0 }, 'not what the asker has not mounted');
  asker.cluster.setPrefixes(['b/', 'c/']);
  t.ok(isWhole(await fill(asker, 'c/1')), 'but at once when it has');
  owner.cluster.setPrefixes(['a/']);
  t.match(await fill(asker, 'c/1'), { received: 0 }, 'and no longer once the owner has unmounted it');
  t.equal(asker.stateOf(owner).state, 'up');
});
