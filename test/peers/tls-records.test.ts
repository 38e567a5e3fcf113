// The lane's own TLS records, with node:tls as the other end.
import { once } from 'node:events';
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import * as tls from 'node:tls';
import fc from 'fast-check';
import t from 'tap';
import { TlsCarrier } from '../../agent/peers/lane/tls/tls-carrier.ts';
import { Wire } from '../../agent/peers/lane/wire.ts';
import { detachDescriptor } from '../../agent/peers/socket-calls.ts';
import { KiB, MiB } from '../../agent/units.ts';
import { makeCertificate } from '../../demo/bucket/certificate.ts';
import { eventually, seededBytes, tempDir } from '../support/index.ts';

const host = '127.0.0.1';
const key = seededBytes(1, 32);
const SIDES = { client: { name: 'client', id: 'ticket', key }, server: { name: 'server', keyOf: () => key } };
const SETTINGS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' };
const data = seededBytes(2, 8 * MiB);

async function socketPair(t) {
  const server = createServer({ pauseOnConnect: true, noDelay: true });
  await once(server.listen(0, host), 'listening');
  const near = connect({ host, port: server.address().port, noDelay: true });
  const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')]);
  server.close();
  for (const socket of [near, far]) t.teardown(() => socket.on('error', () => {}).destroy());
  return [near, far];
}

/** What arrives is kept in `memory`, through spaces of at most `room`. */
function ourEnd(t, socket, side, { room = MiB, takesUnchecked = true, recordsAKey } = {}) {
  const fd = detachDescriptor(socket);
  const secure = Promise.withResolvers();
  const end = { memory: Buffer.alloc(data.length + 1), count: 0, secure: secure.promise };
  end.wire = new Wire(fd, new TlsCarrier(fd, side, secure.resolve, recordsAKey), {
    takesUnchecked,
    space: () => end.memory.subarray(end.count, end.count + room),
    advance: (count) => (end.count += count),
  });
  end.wire.send([]);
  t.teardown(() => end.wire.close());
  return end;
}

function nodeEnd(socket, name, { psk = key, ...options } = {}) {
  const secureContext = tls.createSecureContext({ ...SETTINGS, ...options });
  const end =
    name === 'server'
      ? new tls.TLSSocket(socket, { isServer: true, secureContext, pskCallback: () => psk ?? undefined })
      : tls.connect({ socket, secureContext, pskCallback: () => ({ identity: 'ticket', psk }) });
  end.chunks = [];
  return end
    .on('error', () => {})
    .on('_tlsError', () => end.destroy())
    .on('data', (chunk) => end.chunks.push(chunk));
}

async function receivedBy(end, length) {
  await eventually(() => end.chunks.reduce((sum, chunk) => sum + chunk.length, 0) >= length);
  return Buffer.concat(end.chunks.splice(0));
}

for (const [ours, theirs] of [
  ['client', 'server'],
  ['server', 'client'],
]) {
  t.test(`as the ${ours}, writes of any size cross both ways`, async (t) => {
    const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 40 * KiB }), fc.constantFrom(16 * KiB, 300 * KiB)), {
      minLength: 1,
      maxLength: 8,
    });
    const reading = fc.record({ room: fc.constantFrom(1000, 16 * KiB, 50_000, MiB), takesUnchecked: fc.boolean() });
    const check = fc.asyncProperty(sizes, reading, async (lengths, settings) => {
      const [near, far] = await socketPair(t);
      const [we, they] = [ourEnd(t, near, SIDES[ours], settings), nodeEnd(far, theirs)];
      await we.secure;
      let total = 0;
      for (const length of lengths) {
        const bytes = data.subarray(total, total + length);
        total += length;
        we.wire.send([bytes]);
        await new Promise((resolve) => they.write(bytes, resolve));
      }
      await eventually(() => we.count === total);
      const sent = data.subarray(0, total);
      return (await receivedBy(they, total)).equals(sent) && we.memory.subarray(0, total).equals(sent);
    });
    await t.resolves(fc.assert(check, { seed: 1, numRuns: 15 }));
  });

  t.test(`as the ${ours}, it refuses another key`, async (t) => {
    const [near, far] = await socketPair(t);
    const we = ourEnd(t, near, SIDES[ours]);
    nodeEnd(far, theirs, { psk: seededBytes(3, 32) }).write('request');
    t.type(await Promise.race([we.secure, we.wire.closed]), Error);
    t.equal(we.count, 0);
  });
}

t.test('a server that shows a certificate in place of the key is refused', async (t) => {
  const [near, far] = await socketPair(t);
  const we = ourEnd(t, near, SIDES.client);
  nodeEnd(far, 'server', { psk: null, ...(await makeCertificate(tempDir(t))) }).write('data');
  t.match(await Promise.race([we.secure, we.wire.closed]), { message: /does not know the ticket/ });
  t.equal(we.count, 0);
});

t.test('a key is replaced before it is overused', async (t) => {
  const [near, far] = await socketPair(t);
  const we = ourEnd(t, near, SIDES.server, { recordsAKey: 20 });
  const they = nodeEnd(far, 'client');
  const secrets = [];
  they.on('keylog', (line) => secrets.push(String(line).split(' ')[0]));
  await we.secure;
  we.wire.send([data]);
  t.ok((await receivedBy(they, data.length)).equals(data), 'node:tls follows');
  t.equal(secrets.filter((label) => label === 'SERVER_TRAFFIC_SECRET_N').length, 21, 'once for each 24 of 512 records');

  const [a, b] = await socketPair(t);
  const [sender, asker] = [ourEnd(t, a, SIDES.server, { recordsAKey: 20 }), ourEnd(t, b, SIDES.client)];
  await sender.secure;
  sender.wire.send([data]);
  await eventually(() => asker.count === data.length);
  t.ok(asker.memory.subarray(0, data.length).equals(data), 'and so does this end');
});

t.test('a file is sent through a full socket, with zeros for what it lacks', async (t) => {
  const path = `${tempDir(t)}/file`;
  writeFileSync(path, data);
  const fd = openSync(path, 'r');
  t.teardown(() => closeSync(fd));
  const [near, far] = await socketPair(t);
  const [we, they] = [ourEnd(t, near, SIDES.server), nodeEnd(far, 'client')];
  await we.secure;
  let isSent = false;
  we.wire.send([{ fd, position: 5, length: data.length }], () => (isSent = true));
  t.notOk(isSent);
  t.ok((await receivedBy(they, data.length)).equals(Buffer.concat([data.subarray(5), Buffer.alloc(5)])));
  t.ok(isSent);
});

t.test('a record that is changed, repeated or dropped ends the lane', async (t) => {
  const RECORD = 16 * KiB + 22;
  const flip = (at) => (first, second) => [first, second.fill(second.at(at) ^ 1, at, at + 1)];
  const meddlings = {
    'a bit of its header': flip(1),
    'a bit of its content': flip(100),
    'a bit of its type': flip(RECORD - 17),
    'a bit of its tag': flip(RECORD - 1),
    repeated: (first) => [first, first],
    dropped: (first, _second, third) => [first, third],
  };
  for (const [name, meddle] of Object.entries(meddlings)) {
    for (const takesUnchecked of [true, false]) {
      const [[senderSocket, fromSender], [askerSocket, toAsker]] = [await socketPair(t), await socketPair(t)];
      const sender = ourEnd(t, senderSocket, SIDES.server);
      const asker = ourEnd(t, askerSocket, SIDES.client, { takesUnchecked });
      toAsker.on('error', () => {}).pipe(fromSender);
      fromSender.on('error', () => {}).pipe(toAsker);
      await sender.secure;
      fromSender.unpipe(toAsker);
      sender.wire.send([data.subarray(0, 48 * KiB)]);
      const held = await eventually(() => fromSender.read(3 * RECORD));
      const [first, next] = meddle(...[0, 1, 2].map((index) => held.subarray(index * RECORD, (index + 1) * RECORD)));
      toAsker.write(first);
      await eventually(() => asker.count === 16 * KiB);
      toAsker.write(next);
      t.match(await asker.wire.closed, { message: /record/ }, name);
      t.equal(asker.count, 16 * KiB);
      if (!takesUnchecked) t.notOk(asker.memory.subarray(16 * KiB, 64 * KiB).some(Boolean), 'and none of it lands');
    }
  }
});
