// What every store must do. It runs on both dialects of the local bucket, and on Ceph.
import { crc32, gzipSync } from 'node:zlib';
import type { Test } from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import type { MountableBucket } from '../../demo/local-mount.ts';
import { matchesSeed, seededBytes } from '../support/index.ts';
import { openOrigin, PAGE_SIZE, passwdFile, type Workers } from './support.ts';

export interface Store extends MountableBucket {
  put(key: string, content: string | Buffer, traits?: { contentEncoding: string }): Promise<unknown>;
  delete(key: string): Promise<unknown>;
}

export const ODD_NAMES = [
  ...['a b', 'a+b', 'a%20b', '100%', 'x#1?y=z', 'e&<>', '007', ' lead', 'trail ', '"q\'', '!(*)~', 'back\\slash'],
  ...['\x01', 'cr\r', 'lf\n', 'tab\t', 'é', 'e\u0301', '模型', '\uffee', '😀', '\ufeffbom', 'n'.repeat(900)],
];

const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

export async function contractSuite(t: Test, pool: Workers, store: Store) {
  const { origin, find, read, listAll, requests } = await openOrigin(t, pool, store);

  await t.test('odd names are listed and read byte for byte', async (t) => {
    const keys = ODD_NAMES.map((name) => `o d+d%/${name}`).sort(byBytes);
    for (const key of keys) await store.put(key, key);
    const listing = await listAll({ prefix: 'o d+d%/', recursive: false, maxKeys: 3 });
    t.same(listing.keys, keys);
    for (const { isSymlink: _, ...listed } of listing.objects) {
      t.same(await origin.head(listed.key), listed, 'HEAD agrees with the listing');
      t.equal(String(await read(listed)), listed.key);
    }
    t.ok((await listAll({ prefix: '', recursive: false })).prefixes.includes('o d+d%/'));
  });

  await t.test('a listing folds directories on pages of any size', async (t) => {
    const keys = ['t/', 't/a', 't/a-b', 't/a.c', 't/a/x', 't/a/y/z', 't/a0'];
    for (const key of keys) await store.put(key, key.endsWith('/') ? '' : key);
    for (const maxKeys of [1, 2, 5, 1000]) {
      const folded = await listAll({ prefix: 't/', recursive: false, maxKeys });
      t.same([folded.keys, folded.prefixes], [['t/', 't/a', 't/a-b', 't/a.c', 't/a0'], ['t/a/']]);
      t.same((await listAll({ prefix: 't/', recursive: true, maxKeys })).keys, keys);
    }
  });

  await t.test('what is missing is told apart from a failure', async (t) => {
    for (const key of ['nothing', 'k'.repeat(2000), '\ud800', '']) t.equal(await origin.head(key), undefined);
    t.same((await listAll({ prefix: 'nothing/', recursive: true })).keys, []);
    const lost = await openOrigin(t, pool, store, { bucket: 'no-such-bucket' });
    const noBucket = { code: 'UNAVAILABLE', message: /NoSuchBucket.*bucket's name/ };
    await t.rejects(lost.origin.head('x'), noBucket);
    await t.rejects(lost.origin.list({ prefix: '', recursive: false }), noBucket);
    await t.rejects(lost.read({ key: 'x', etag: 'e', size: 1 }), noBucket);
    await t.rejects(lost.origin.checkAccess(''), noBucket);
  });

  await t.test('a name that stays missing costs one request, and is found once it exists', async (t) => {
    for (const content of ['', 'late']) {
      const key = `late-${content}`;
      await origin.head(key);
      const before = requests.length;
      t.same([await origin.head(key), await origin.head(key), requests.length - before], [undefined, undefined, 2]);
      await store.put(key, content);
      t.match(await origin.head(key), { size: content.length });
    }
  });

  await t.test('ranges land in their targets, with checksums', async (t) => {
    const size = 9 * MiB + 1;
    await store.put('big', seededBytes(1, size));
    const big = await find('big');
    const ranges = [
      [0, 1],
      [0, 8 * MiB],
      [8 * MiB, MiB + 1],
      [size - 1, 1],
      [12_345, 100_000],
    ] as const;
    const reads = await Promise.all(ranges.map(([offset, length]) => read(big, offset, length, 64 * KiB)));
    t.same(
      reads.map((bytes, index) => matchesSeed(bytes, 1, ranges[index]?.[0])),
      ranges.map(() => true),
    );

    const { transfer, targets, bytes } = pool.transferOf(big, MiB, 2 * MiB);
    transfer.progress(MiB + 5);
    await origin.fill(transfer);
    t.notOk(
      bytes()
        .subarray(0, MiB + 5)
        .some(Boolean),
      'what had arrived is not fetched again',
    );
    t.ok(matchesSeed(bytes().subarray(MiB + 5), 1, 2 * MiB + 5));
    t.equal(
      pool.memory.readUInt32LE((targets[1]?.checksumsAt ?? 0) + 4),
      crc32(seededBytes(1, PAGE_SIZE, 2 * MiB + PAGE_SIZE)),
    );
    t.ok(transfer.fromBucket);
  });

  await t.test('a replaced or deleted version is stale', async (t) => {
    await store.put('changing', 'first');
    const first = await find('changing');
    await store.put('changing', 'other');
    await t.rejects(read(first), { code: 'STALE' });
    const second = await find('changing');
    await store.delete('changing');
    await t.rejects(read(second), { code: 'STALE' });
  });

  await t.test('stored gzip is not inflated', async (t) => {
    const stored = gzipSync('text '.repeat(1000));
    await store.put('page.txt', stored, { contentEncoding: 'gzip' });
    t.same(await read('page.txt'), stored);
  });

  const forged = { id: store.credential.id, secret: 'not-the-secret' };
  const impostor = (await openOrigin(t, pool, store, { credentials: await passwdFile(t, forged) })).origin;
  const stranger = (await openOrigin(t, pool, store, { credentials: { kind: 'anonymous' } })).origin;

  await t.test('the access check names the code and the cure', async (t) => {
    await t.resolves(origin.checkAccess('t/'));
    await t.rejects(impostor.checkAccess(''), { code: 'DENIED', message: /SignatureDoesNotMatch.*Check the secret/ });
    await t.rejects(stranger.checkAccess(''), { code: 'DENIED', message: /AccessDenied/ });
  });

  await t.test('a proof holds for one prefix and binding, and needs the secret', async (t) => {
    const proof = await origin.proveAccess('t/', 'a to b');
    t.notOk(proof.includes(store.credential.secret));
    t.equal(await origin.verifyAccess('t/', 'a to b', proof), true);
    t.equal(await impostor.verifyAccess('t/', 'a to b', proof), true, "the verifier's own credentials play no part");
    t.equal(await origin.verifyAccess('t/', 'c to b', proof), false);
    t.equal(await origin.verifyAccess('', 'a to b', proof), false);
    for (const other of [impostor, stranger]) {
      t.equal(await origin.verifyAccess('t/', 'a to b', await other.proveAccess('t/', 'a to b')), false);
    }
    for (const garbage of ['', '{}', `${proof}\r\nx: y`, `${proof} a b`, proof + 'x'.repeat(MiB)]) {
      t.equal(await origin.verifyAccess('t/', 'a to b', garbage), false);
    }
  });
}
