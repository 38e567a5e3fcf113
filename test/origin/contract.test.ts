import t from 'tap';
import { eventually, freePort, startBucket } from '../support/index.ts';
import { contractSuite } from './contract-suite.ts';
import { openOrigin, passwdFile, startWorkers } from './support.ts';

const pool = startWorkers(t);

for (const dialect of ['oss', 's3'] as const) {
  t.test(dialect, async (t) => {
    const bucket = await startBucket(t, { dialect });
    await contractSuite(t, pool, bucket);
    const { origin, read, listAll, requests } = await openOrigin(t, pool, bucket);

    await t.test('empty pages do not end a listing', async (t) => {
      await bucket.putBulk({ prefix: 'many/', count: 2500, size: 1, seed: 1 });
      await bucket.configure({ emptyPages: true });
      t.equal((await listAll({ prefix: 'many/', recursive: false })).keys.length, 2500);
      await bucket.configure({ emptyPages: false });
    });

    await t.test('archived and denied objects have their own errors', async (t) => {
      await bucket.put('cold', 'ice', { storageClass: 'Archive' });
      await t.rejects(read('cold'), { code: 'ARCHIVED', message: /Restore/ });
      await bucket.put('cold', 'ice', { storageClass: 'Archive', restore: 'done' });
      t.equal(String(await read('cold')), 'ice');
      t.match(requests.at(-1), { operation: 'get', status: 206, bytes: 3 });
      await bucket.configure({ deniedKeys: ['cold'] });
      await t.rejects(origin.head('cold'), { code: 'DENIED', message: /AccessDenied/ });
    });

    await t.test('a skewed clock is corrected, whichever request meets it first', async (t) => {
      await bucket.put('timed', 'tick');
      await bucket.configure({ clockSkewMs: 3_600_000 });
      const version = await origin.head('timed');
      await bucket.configure({ clockSkewMs: -3_600_000 });
      t.equal(version && String(await read(version)), 'tick');
      const fresh = (await openOrigin(t, pool, bucket)).origin;
      await eventually(async () => origin.verifyAccess('', 'b', await fresh.proveAccess('', 'b')));
      const proof = await origin.proveAccess('', 'b');
      await bucket.configure({ clockSkewMs: -3_600_000 + 16 * 60_000 });
      t.equal(await origin.verifyAccess('', 'b', proof), false, 'a proof expires');
      await bucket.configure({ clockSkewMs: 0 });
    });

    await t.test('a token for one prefix proves that prefix alone', async (t) => {
      const limited = { id: 'limited', secret: 'hush', prefix: 't/' };
      await bucket.configure({ credentials: [bucket.credential, limited] });
      const peer = (await openOrigin(t, pool, bucket, { credentials: await passwdFile(t, limited) })).origin;
      await peer.checkAccess('t/');
      t.equal(await origin.verifyAccess('t/', 'b', await peer.proveAccess('t/', 'b')), true);
      t.equal(await origin.verifyAccess('', 'b', await peer.proveAccess('', 'b')), false);
    });

    await t.test("a proof's two requests are sent together", async (t) => {
      t.teardown(() => bucket.clearFaults());
      await bucket.fault({ operation: 'list', hang: true });
      const before = requests.length;
      const stop = new AbortController();
      const checking = origin.verifyAccess('', 'b', await origin.proveAccess('', 'b'), stop.signal);
      await eventually(() => requests.length > before);
      t.match(requests[before], { operation: 'head', status: 404 });
      stop.abort();
      await t.rejects(checking, 'and one answer is no verdict');
    });

    await t.test('a public bucket needs no credentials', async (t) => {
      await bucket.configure({ anonymous: true });
      const visitor = await openOrigin(t, pool, bucket, { credentials: { kind: 'anonymous' } });
      t.equal(String(await visitor.read('t/a')), 't/a');
      t.equal(await visitor.origin.verifyAccess('', 'b', await visitor.origin.proveAccess('', 'b')), true);
    });

    await t.test('a wrong region or a dead endpoint is named', async (t) => {
      const elsewhere = await openOrigin(t, pool, bucket, { region: 'eu-west-1' });
      await t.rejects(elsewhere.origin.checkAccess(''), { message: /(InvalidArgument|HeaderMalformed).*region=/ });
      const dead = (await openOrigin(t, pool, bucket, { endpoint: `http://127.0.0.1:${await freePort()}` })).origin;
      await Promise.all([
        t.rejects(dead.checkAccess(''), { code: 'UNAVAILABLE', message: /ECONNREFUSED.*endpoint=/ }),
        t.rejects(dead.verifyAccess('', 'b', await origin.proveAccess('', 'b')), { code: 'UNAVAILABLE' }),
      ]);
      t.not(dead.id, origin.id);
    });
  });
}

t.test("OSS's own kinds of object", async (t) => {
  const bucket = await startBucket(t);
  const { origin, find, read, listAll } = await openOrigin(t, pool, bucket);
  await bucket.putAll({ target: 'the real bytes', link: { symlinkTo: 'target' }, dangling: { symlinkTo: 'gone' } });

  t.equal(origin.usage(), undefined, 'statistics are never waited for');
  t.match(await eventually(() => origin.usage()), { objects: 3 });

  t.match((await listAll({ prefix: 'link', recursive: false })).objects, [{ isSymlink: true, size: 6 }]);
  t.equal(String(await read('link')), 'the real bytes');
  t.equal(await origin.head('dangling'), undefined);

  await bucket.append('log', 'one');
  const short = await find('log');
  await bucket.append('log', 'two');
  await t.rejects(read(short), { code: 'STALE' });
  t.equal(String(await read('log')), 'onetwo');

  await bucket.put('far', 'mirrored', { mirrored: true });
  t.equal(await origin.head('far'), undefined);
  const mirroring = await openOrigin(t, pool, bucket, { mirroring: true });
  t.equal(String(await mirroring.read('far')), 'mirrored');
  t.equal(await mirroring.origin.head('nowhere'), undefined);
  await bucket.fault({ operation: 'get', key: 'broken', status: 424, code: 'MirrorFailed' });
  await t.rejects(mirroring.origin.head('broken'), { code: 'UNAVAILABLE', message: /MirrorFailed/ });
});
