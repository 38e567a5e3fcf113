import { mkdirSync, writeFileSync } from 'node:fs';
import OSS from 'ali-oss';
import t from 'tap';
import { bulkKey, seededBytes, startBucket, tempDir } from '../support/index.ts';

const dir = tempDir(t);
mkdirSync(`${dir}/disk/a`, { recursive: true });
for (const name of ['a/x', 'a-b', 'a0']) writeFileSync(`${dir}/disk/${name}`, name);
const credentials = [
  { id: 'id', secret: 'secret' },
  { id: 'STS.live', secret: 'secret', token: 'token', expiresMs: Date.now() + 3_600_000 },
  { id: 'STS.old', secret: 'secret', token: 'token', expiresMs: Date.now() },
  { id: 'narrow', secret: 'secret', prefix: 'disk/' },
];
const bucket = await startBucket(t, { dir, credentials, deniedKeys: ['denied'] });
await bucket.put('thousand', { size: 1000, seed: 1 });

function client(overrides = {}) {
  return new OSS({
    endpoint: `http://localhost:${bucket.port}`,
    sldEnable: true,
    bucket: bucket.name,
    region: `oss-${bucket.region}`,
    authorizationV4: true,
    accessKeyId: 'id',
    accessKeySecret: 'secret',
    refreshSTSToken: async () => ({}),
    refreshSTSTokenInterval: 3_600_000,
    ...overrides,
  });
}
const oss = client();
const names = (page) => page.objects.map((object) => object.name);

t.test('odd keys are signed, read and listed in UTF-8 order', async (t) => {
  const keys = ['100%', 'a b', 'a%20b', 'a+b', 'd#1/x?y', 'e&<', "it's (*)!", '\uff5e', '\u{1f600}'].map(
    (key) => `odd/${key}`,
  );
  await bucket.putAll(Object.fromEntries(keys.toReversed().map((key) => [key, key])));
  for (const key of keys) t.equal(String((await oss.get(key)).content), key);
  t.same(names(await oss.listV2({ prefix: 'odd/' })), keys);
  const encoded = await oss.listV2({ prefix: 'odd/a', 'encoding-type': 'url' });
  t.same(names(encoded), ['odd%2Fa%20b', 'odd%2Fa%2520b', 'odd%2Fa%2Bb']);
});

t.test('the directory, put keys and bulk keys make one listing at any page size', async (t) => {
  await bucket.putAll({ 'disk/a': 'file', 'disk/a.c': '', 'disk/gone/x': '' });
  await bucket.putBulk({ prefix: 'disk/m/', count: 1_000_000, size: 5 });
  await bucket.delete('disk/gone/x');
  for (const size of [1, 2, 5]) {
    const seen = [];
    let token: string | undefined;
    do {
      const query = {
        prefix: 'disk/',
        delimiter: '/',
        'max-keys': size,
        ...(token && { 'continuation-token': token }),
      };
      const page = await oss.listV2(query);
      seen.push(...[...names(page), ...(page.prefixes ?? [])].sort());
      token = page.nextContinuationToken;
    } while (token);
    t.same(
      seen,
      ['a', 'a-b', 'a.c', 'a/', 'a0', 'm/'].map((name) => `disk/${name}`),
    );
  }
  t.equal(String((await oss.get('disk/a/x')).content), 'a/x');
  t.equal((await oss.listV2({ prefix: 'disk/m/' })).objects.length, 100, 'a page has 100 keys by default');
  const last = await oss.listV2({ prefix: 'disk/m/', 'start-after': bulkKey('disk/m/', 999_998) });
  t.same(names(last), ['disk/m/0999999']);
  t.same((await oss.get('disk/m/0000007')).content, seededBytes(7, 5));
  await t.rejects(oss.listV2({ 'max-keys': 1001 }), { status: 400 });
});

t.test('a range that does not fit gets the whole object, unless standard behaviour is asked for', async (t) => {
  const outcome = (range, extra) =>
    oss.get('thousand', { headers: { range: `bytes=${range}`, ...extra } }).then(
      ({ res, content }) => `${res.status} ${content.length}`,
      (error) => `${error.status} ${error.code}`,
    );
  const table = [
    ['0-499', '206 500', '206 500'],
    ['500-2000', '200 1000', '206 500'],
    ['0-1000', '200 1000', '206 1000'],
    ['1000-', '200 1000', '416 InvalidRange'],
    ['-2000', '200 1000', '206 1000'],
  ];
  for (const [range, ...expected] of table) {
    t.same([await outcome(range), await outcome(range, { 'x-oss-range-behavior': 'standard' })], expected, range);
  }
  await t.rejects(oss.get('thousand', { headers: { 'if-match': '"other"' } }), { status: 412 });
});

t.test('refusals carry the codes of the service', async (t) => {
  const refusals = {
    SignatureDoesNotMatch: { accessKeySecret: 'wrong' },
    InvalidAccessKeyId: { accessKeyId: 'nobody' },
    InvalidSecurityToken: { accessKeyId: 'STS.live', stsToken: 'wrong' },
    SecurityTokenExpired: { accessKeyId: 'STS.old', stsToken: 'token' },
    InvalidArgument: { region: 'oss-cn-beijing' },
    NoSuchBucket: { bucket: 'another' },
    AccessDenied: { accessKeyId: 'narrow' },
  };
  for (const [code, overrides] of Object.entries(refusals))
    await t.rejects(client(overrides).get('thousand'), { code }, code);
  await t.rejects(client({ authorizationV4: false }).get('thousand'), { code: 'AccessDenied' }, 'V1');
  await t.rejects(oss.head('denied'), { code: 'AccessDenied' }, 'HEAD has the error in a header');
  await t.resolves(client({ accessKeyId: 'STS.live', stsToken: 'token' }).get('thousand'));
  await t.resolves(client({ accessKeyId: 'narrow' }).listV2({ prefix: 'disk/' }));
  await bucket.configure({ clockSkewMs: 16 * 60_000 });
  await t.rejects(oss.get('thousand'), { code: 'RequestTimeTooSkewed' });
  await bucket.configure({ clockSkewMs: 0 });
});

t.test('a signed URL holds for its own key until it expires', async (t) => {
  const url = await oss.signatureUrlV4('GET', 60, undefined, 'thousand');
  t.equal((await fetch(url)).status, 200);
  t.equal((await fetch(url.replace('thousand', 'disk/a0'))).status, 403);
  await bucket.configure({ clockSkewMs: 62_000 });
  t.equal((await fetch(url)).status, 403);
  await bucket.configure({ clockSkewMs: 0 });
});

t.test('kinds of object', async (t) => {
  await bucket.putAll({ 'kind/link': { symlinkTo: 'thousand' }, 'kind/loose': { symlinkTo: 'none' } });
  await bucket.put('kind/archived', 'cold', { storageClass: 'Archive' });
  await bucket.put('kind/mirrored', 'far', { mirrored: true });
  await bucket.put('text.json', { size: 2000, seed: 2 });
  const listed = (await oss.listV2({ prefix: 'kind/' })).objects.map(
    ({ name, type, size }) => `${name} ${type} ${size}`,
  );
  t.same(listed, ['kind/archived Normal 4', 'kind/link Symlink 8', 'kind/loose Symlink 4']);
  t.same((await oss.get('kind/link')).content, seededBytes(1, 1000));
  await t.rejects(oss.get('kind/loose'), { code: 'SymlinkTargetNotExist' });
  await t.resolves(oss.head('kind/archived'));
  await t.rejects(oss.get('kind/archived'), { code: 'InvalidObjectState' });
  await t.rejects(oss.head('kind/mirrored'), { status: 404 });
  t.equal((await oss.get('kind/mirrored')).res.headers['x-oss-tag'], 'MIRROR');
  await t.resolves(oss.head('kind/mirrored'));
  t.not(await bucket.append('log', 'a'), await bucket.append('log', 'b'));
  t.equal(String((await oss.get('log')).content), 'ab');
  const { res, content } = await oss.get('text.json', { headers: { 'accept-encoding': 'gzip' } });
  t.same([res.headers['content-encoding'], res.headers.etag, content], ['gzip', undefined, seededBytes(2, 2000)]);
});

t.test('statistics follow the objects, and can be denied', async (t) => {
  const before = (await oss.getBucketStat()).stat;
  await bucket.put('one-more', 'abc');
  const after = (await oss.getBucketStat()).stat;
  t.same([after.Storage - before.Storage, after.ObjectCount - before.ObjectCount], [3, 1]);
  await bucket.configure({ denyStat: true });
  await t.rejects(oss.getBucketStat(), { code: 'AccessDenied' });
});
