import { readFileSync, writeFileSync } from 'node:fs';
import aws4 from 'aws4';
import { XMLParser } from 'fast-xml-parser';
import t from 'tap';
import { Client } from 'undici';
import { seededBytes, startBucket, tempDir } from '../support/index.ts';

const SIZE = 3_000_000;
const dir = tempDir(t);
writeFileSync(`${dir}/file`, seededBytes(4, SIZE));
const bucket = await startBucket(t, { dialect: 's3', dir, https: true });
await bucket.putAll({ big: { size: SIZE, seed: 3 }, 'd/a b+c': 'odd', 'd/e/f': '', 'd/g': '' });
const client = new Client(bucket.endpoint, { connect: { ca: readFileSync(bucket.caFile) } });
t.teardown(() => client.destroy());

function get(path, { headers = {}, secret = bucket.credential.secret, signQuery = false, ...options } = {}) {
  const unsigned = { service: 's3', region: bucket.region, host: `127.0.0.1:${bucket.port}`, headers, signQuery };
  const keys = { accessKeyId: bucket.credential.id, secretAccessKey: secret };
  const signed = aws4.sign({ ...unsigned, path: `/${bucket.name}/${path}` }, keys);
  return client.request({ method: 'GET', path: signed.path, headers: signed.headers, ...options });
}
const bytesOf = async (reply) => Buffer.from(await (await reply).body.arrayBuffer());
const xmlOf = async (reply) => new XMLParser().parse(await bytesOf(reply));
const statusOf = async (reply) => (await reply).body.dump().then(async () => (await reply).statusCode);
const range = { headers: { range: 'bytes=10-19' } };

t.afterEach(() => bucket.clearFaults());

t.test('aws4 signs requests that the bucket takes, in headers or in the URL', async (t) => {
  t.equal(String(await bytesOf(get('d/a%20b%2Bc'))), 'odd');
  t.equal(String(await bytesOf(get('d/a%20b%2Bc', { signQuery: true }))), 'odd');
  t.same(await bytesOf(get('big', range)), seededBytes(3, 10, 10));
  t.ok((await bytesOf(get('file'))).equals(seededBytes(4, SIZE)));
  t.match(await xmlOf(get('big', { secret: 'wrong' })), { Error: { Code: 'SignatureDoesNotMatch' } });
  t.equal(await statusOf(get('big', { headers: { range: `bytes=${SIZE}-` } })), 416);
});

t.test('an unsigned request needs a public bucket, and no key leaves the directory', async (t) => {
  const unsigned = (key) => statusOf(client.request({ method: 'GET', path: `/${bucket.name}/${key}` }));
  t.equal(await unsigned('d/g'), 403);
  await bucket.configure({ anonymous: true });
  t.equal(await unsigned('d/g'), 200);
  t.equal(await unsigned(`../${dir.split('/').at(-1)}/file`), 404);
});

t.test('listings write a space as a plus, and pages can be short or empty', async (t) => {
  await bucket.configure({ pageSize: 2, emptyPages: true });
  const pages = [];
  for (let token = ''; token !== undefined; ) {
    const next = token && `&continuation-token=${encodeURIComponent(token)}`;
    const { ListBucketResult: page } = await xmlOf(get(`?list-type=2&prefix=d/&delimiter=/&encoding-type=url${next}`));
    pages.push([page.Contents?.Key, page.CommonPrefixes?.Prefix].filter(Boolean));
    token = page.NextContinuationToken;
  }
  t.same(pages, [[], ['d/a+b%2Bc', 'd/e/'], [], ['d/g']]);
  const { ListBucketResult: afterMarker } = await xmlOf(get('?prefix=d/&delimiter=/&marker=d/e/'));
  t.same([afterMarker.Contents.Key, afterMarker.CommonPrefixes], ['d/g', undefined]);
});

t.test('a fault hits only the requests that it names, and traffic is counted', async (t) => {
  await bucket.resetCounts();
  await bucket.fault({ operation: 'get', key: 'big', status: 503, skip: 1, count: 2 });
  const statuses = [];
  for (const key of ['big', 'file', 'big', 'big', 'big']) statuses.push(await statusOf(get(key, range)));
  t.same(statuses, [206, 206, 503, 503, 206]);
  t.same(await bucket.counts(), { requests: 5, get: 5, head: 0, list: 0, stat: 0, bytes: 30 });
  t.match((await bucket.requests())[1], { key: 'file', range: 'bytes=10-19', status: 206, bytes: 10 });
});

t.test('replies can be wrong', async (t) => {
  const { headers: right } = await get('big', range);
  for (const fault of [{ ignoreRange: true }, { wrongRange: true }, { wrongEtag: true }])
    await bucket.fault({ ...fault, count: 1 });
  t.equal((await bytesOf(get('big', range))).length, SIZE);
  t.same(await bytesOf(get('big', range)), seededBytes(3, 10, 9));
  t.not((await get('big', range)).headers.etag, right.etag);
});

t.test('replies can be cut, silent or missing', async (t) => {
  for (const fault of [{ cut: true }, { stall: true }, { reset: true }, { hang: true }])
    await bucket.fault({ ...fault, count: 1 });
  await t.rejects(bytesOf(get('big')));
  await t.rejects(bytesOf(get('big', { bodyTimeout: 200 })), { code: 'UND_ERR_BODY_TIMEOUT' });
  t.same(
    (await bucket.requests()).slice(-2).map(({ bytes }) => bytes),
    [SIZE / 2, SIZE / 2],
  );
  await t.rejects(get('big'), { code: 'UND_ERR_SOCKET' });
  await t.rejects(get('big', { headersTimeout: 200 }), { code: 'UND_ERR_HEADERS_TIMEOUT' });
});

t.test('latency and the rate hold a reply back', async (t) => {
  await bucket.configure({ latencyMs: 100, rate: SIZE * 5 });
  const started = performance.now();
  await bytesOf(get('big'));
  t.ok(performance.now() - started > 290);
});
