import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import t from 'tap';
import { Admission } from '../../agent/peers/admission/admission.ts';
import { Grants } from '../../agent/peers/admission/grants.ts';
import { keyProver, readPeerKey } from '../../agent/peers/admission/peer-key.ts';
import { makeCall } from '../../agent/peers/control/calls.ts';
import { NoiseNode } from '../../agent/peers/control/noise-node.ts';
import { Lane } from '../../agent/peers/lane/lane.ts';
import { Membership } from '../../agent/peers/routing/membership.ts';
import { Session } from '../../agent/peers/session.ts';
import { Transfer } from '../../agent/workers/transfer.ts';
import { parseRootlist } from '../../rootlist/parse.ts';
import { eventually, seededBytes, tempDir } from '../support/index.ts';
import { bareCluster, fill, isWhole, keyRanking, quietLog, startWorkers } from './bare-node.ts';

const workers = startWorkers(t);
const prover = keyProver(Buffer.from('a shared secret'));

function admission(overrides = {}) {
  const membership = new Membership(parseRootlist('1:127.0.0.1:1'));
  const parts = { self: 'h:1', serves: true, bucketId: 'bucket', usesKey: true, clear: false, prefixes: () => [''] };
  return new Admission({ ...parts, membership, prover, grants: new Grants(), ...overrides });
}

/** A stand-in for the bucket that counts its checks. */
function countingBucket() {
  const bucket = {
    checks: 0,
    isDown: false,
    proveAccess: prover.proveAccess,
    async verifyAccess(...args) {
      bucket.checks++;
      if (bucket.isDown) throw new Error('no bucket');
      return prover.verifyAccess(...args);
    },
  };
  return bucket;
}

t.test('a proof is good only from its maker to its addressee', async (t) => {
  const hello = JSON.stringify(await admission().hello({ local: 'A', remote: 'B' }));
  const welcome = (local, remote) => admission().welcome({ local, remote }, hello, '127.0.0.1');
  t.same(await welcome('B', 'M'), { refused: 'proof' }, 'not replayed by another');
  t.same(await welcome('C', 'A'), { refused: 'proof' }, 'not passed on to another');
  t.same(await welcome('A', 'B'), { refused: 'proof' }, 'not sent back');
  const good = await welcome('B', 'A');
  t.ok(await admission().conclude({ local: 'A', remote: 'B' }, JSON.stringify(good)));
  const mirrored = JSON.stringify({ ...good, hello: JSON.parse(hello) });
  await t.rejects(admission().conclude({ local: 'A', remote: 'B' }, mirrored), { code: 'refused' }, 'mutual');
  const downgraded = JSON.stringify({ ...good, ticket: { ...good.ticket, clear: true } });
  await t.rejects(admission().conclude({ local: 'A', remote: 'B' }, downgraded), /unencrypted/);
  t.same(await admission().welcome({ local: 'B', remote: 'A' }, '{"version":1}', ''), { refused: 'version' });
});

t.test('strangers can cause only a few checks with the bucket, and do not use up those of members', async (t) => {
  const bucket = countingBucket();
  const listener = admission({ prover: bucket, usesKey: false });
  const dialler = admission({ usesKey: false, prefixes: () => ['a/', 'b/', 'c/'] });
  const hello = JSON.stringify(await dialler.hello({ local: 'A', remote: 'B' }));
  const knock = (remote, source) => listener.welcome({ local: 'B', remote }, hello, source);
  await Promise.all(Array.from({ length: 100 }, (_, index) => knock(`stranger${index}`, 'one source')));
  t.equal(bucket.checks, 16);
  await Promise.all(Array.from({ length: 400 }, (_, index) => knock(`other${index}`, `source${index}`)));
  t.ok(bucket.checks < 200, `${bucket.checks} from many sources`);
  t.match(await knock('A', '127.0.0.1'), { ticket: {} });
});

t.test('an admitted peer stays admitted through a bucket outage and a hang-up', async (t) => {
  const bucket = countingBucket();
  const [asker, late, owner] = await bareCluster(t, workers, [
    { role: 2, prover: bucket },
    { role: 2, prover: bucket },
    { prover: bucket, linked: true },
  ]);
  t.ok(isWhole(await fill(asker, 'k')));
  t.equal(bucket.checks, 2, 'one check each way');
  bucket.isDown = true;
  owner.link.cut();
  t.ok(isWhole(await fill(asker, 'k')));
  t.equal(bucket.checks, 2);
  t.match(await fill(late, 'k'), { outcome: 'failed', received: 0 }, 'a new one has to wait');
  bucket.isDown = false;
  await eventually(() => late.stateOf(owner).state === 'up');
});

t.test('an owner gets admitted by both next-ranked nodes at once, and asks them in turn', async (t) => {
  const thirdIsChecking = Promise.withResolvers();
  const after = (step) => ({
    ...prover,
    verifyAccess: async (...args) => (await step()) ?? prover.verifyAccess(...args),
  });
  const nodes = await bareCluster(t, workers, [
    { prover },
    { prover: after(() => thirdIsChecking.promise) },
    { prover: after(thirdIsChecking.resolve) },
  ]);
  t.ok(isWhole(await fill(nodes[0], keyRanking(nodes[0], nodes), { purpose: 'owner' })));
  t.same([nodes[1].requests.length, nodes[2].requests.length], [1, 0]);
});

t.test('a mismatch is refused, with its cure in the status', async (t) => {
  const cases = [
    [{ bucketId: 'another' }, {}, /another bucket/],
    [{ prover }, {}, /The peer has a peer_key_file and this node has none/],
    [{}, { prover }, /The peer has no peer_key_file and this node has one/],
  ];
  for (const [own, theirs, problem] of cases) {
    const [asker, owner] = await bareCluster(t, workers, [{ role: 2, ...own }, theirs]);
    t.match(await fill(asker, 'k'), { outcome: 'failed', received: 0 });
    t.match(asker.stateOf(owner), { state: 'refused', problem });
  }
});

t.test('a node that skips its own checks still gets only what it was admitted to', async (t) => {
  const [owner] = await bareCluster(t, workers, [{}]);
  let calls = 0;
  owner.cluster.handle('names', async () => calls++);
  const node = await NoiseNode.start({});
  t.teardown(() => node.stop());
  const link = await node.dial('127.0.0.1', owner.port);
  await t.rejects(makeCall(link, '{"method":"names"}', AbortSignal.timeout(30_000)));
  t.equal(calls, 0, 'no call before admission');
  link.close();

  const prefixes = () => ['a/'];
  const parts = { admission: admission({ prefixes }), workers, prefixes, node: async () => node };
  const session = await Session.open({ host: '127.0.0.1', port: owner.port }, parts);
  t.teardown(() => session.end());
  const fetch = (lane, key, offset = 0) => {
    const transfer = new Transfer({ key, etag: 'e', size: 9 }, offset, [{ at: 2 ** 23, length: 9 }], 4096, () => {});
    return lane.fetch(transfer, { effort: 'owner', rootlist: '', backlog: 0 });
  };
  t.same(await fetch(session.lane(), 'b/secret'), { kind: 'out-of-scope' });
  const { ticket } = session.terms;
  for (const wrong of [{ key: '0'.repeat(64) }, { id: '0'.repeat(32) }, { clear: true }]) {
    const lane = new Lane(workers.pick(), { ip: '127.0.0.1', port: owner.port, ticket: { ...ticket, ...wrong } });
    await t.rejects(fetch(lane, 'a/k'));
  }
  await t.rejects(fetch(session.lane(), 'a/k', 1), 'a range past the end closes the lane');
  t.same(owner.requests, []);
  t.same(await fetch(session.lane(), 'a/k'), { kind: 'done' });
});

t.test('garbage and idle connections on the port disturb nobody', async (t) => {
  const [asker, owner] = await bareCluster(t, workers, [{ role: 2 }, {}]);
  const open = () =>
    connect(owner.port, '127.0.0.1')
      .on('error', () => {})
      .resume();
  const idle = Array.from({ length: 100 }, open);
  t.teardown(() => idle.map((socket) => socket.destroy()));
  await eventually(() => idle.filter(({ destroyed }) => destroyed).length >= 100 - 64);
  const openings = [
    '',
    '\x16',
    '\x16\x03\x01',
    '\xef',
    '\x13/multistream/1.0.0\n',
    '\x13/multistream/1.0.0\n\x07/noise\n',
  ];
  const garbage = Array.from({ length: 48 }, (_, seed) => {
    const opening = Buffer.from(openings[seed % openings.length], 'latin1');
    const socket = open().end(Buffer.concat([opening, seededBytes(seed, 5 ** (seed % 8), 0)]));
    return new Promise((resolve) => socket.on('close', resolve));
  });
  await Promise.all(garbage);
  await t.rejects(
    once(connectTls({ host: '127.0.0.1', port: owner.port, rejectUnauthorized: false }), 'secureConnect'),
  );
  t.ok(isWhole(await fill(asker, 'k')));
  t.equal(owner.requests.length, 1);
});

t.test('a key file means the same however it was saved', async (t) => {
  const path = `${tempDir(t)}/key`;
  const read = async (content) => {
    await writeFile(path, content);
    return readPeerKey(path, quietLog);
  };
  const key = 'correct horse 0123456789';
  const utf16 = Buffer.from(`\ufeff${key}\r\n`, 'utf16le');
  for (const saved of [key, `\ufeff${key}\r\n`, `\n  ${key}\t\n\n`, utf16, Buffer.from(utf16).swap16()]) {
    t.equal(String(await read(saved)), key);
  }
  t.notSame(await read(Buffer.of(65, 0x80, 66)), await read(Buffer.of(65, 0x81, 66)), 'binary keys stay apart');
  await t.rejects(read(' \r\n'), { code: 'BAD_INPUT', message: /is empty/ });
  await t.rejects(readPeerKey(`${path}.missing`, quietLog), {
    code: 'BAD_INPUT',
    message: /Cannot read peer_key_file/,
  });
});
