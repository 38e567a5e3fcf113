// Replies that no bucket gives, but proxies and half-compatible stores do.
import t from 'tap';
import { Probe } from '../../agent/namespace/probe.ts';
import { advanceCursor, readCursor } from '../../agent/origin/list-cursor.ts';
import { httpReply, openOrigin, scriptedBucket, startWorkers } from './support.ts';

const pool = startWorkers(t);
const version = { key: 'k', etag: 'E', size: 10 };
const PART = { ETag: '"E"', 'Content-Range': 'bytes 2-5/10' };
const CHUNKED = { 'Content-Length': undefined, 'Transfer-Encoding': 'chunked' };
const good = httpReply(206, PART, '2345');
t.jobs = 8;

const USABLE = {
  chunked: httpReply(206, { ...PART, ...CHUNKED }, '1;x=y\r\n2\r\n3\r\n345\r\n0\r\nTrailer: z\r\n\r\n'),
  'whole and chunked': httpReply(200, { ETag: 'E', ...CHUNKED }, '3\r\n012\r\n7\r\n3456789\r\n0\r\n\r\n'),
  'ended by closing': httpReply(206, { ...PART, 'Content-Length': undefined }, '2345'),
  'a range called 200': httpReply(200, PART, '2345'),
  'after an interim reply': Buffer.concat([Buffer.from('HTTP/1.1 100 Continue\r\n\r\n'), good]),
  'followed by garbage': Buffer.concat([good, Buffer.from('garbage')]),
};
for (const [name, reply] of Object.entries(USABLE)) {
  t.test(`usable: ${name}`, async (t) => {
    const bucket = await scriptedBucket(t, async (socket) => {
      // A few bytes at a time, so that reads go both to the scratch buffer and straight to the targets.
      socket.setNoDelay(true);
      for (let at = 0; at < reply.length; at += 3) {
        socket.write(reply.subarray(at, at + 3));
        await new Promise((resolve) => setTimeout(resolve, 1));
      }
    });
    const { read, requests } = await openOrigin(t, pool, bucket);
    t.equal(String(await read(version, 2, 4, 3)), '2345');
    t.equal(requests.length, 1);
  });
}

const UNUSABLE = {
  'no ETag': httpReply(206, { ...PART, ETag: undefined }, 'XXXX'),
  'two ETags': httpReply(206, { ...PART, etag: '"F"' }, 'XXXX'),
  'no range': httpReply(206, { ETag: 'E' }, 'XXXX'),
  'a longer range': httpReply(206, { ...PART, 'Content-Range': 'bytes 2-6/10' }, 'XXXXX'),
  'a wrong length': httpReply(206, PART, 'XXXXX'),
  'a 200 of the wrong size': httpReply(200, { ETag: 'E' }, 'XXXXXXX'),
  'compressed on the way': httpReply(
    200,
    { ETag: 'W/"E"', 'Content-Encoding': 'gzip', ...CHUNKED },
    '8\r\nXXXXXXXX\r\n',
  ),
  'two framings': httpReply(206, { ...PART, 'Transfer-Encoding': 'chunked' }, 'XXXX'),
  "a proxy's 404": httpReply(404, {}, '<html>Not Found</html>'),
  'endless headers': `HTTP/1.1 206 OK\r\nX: ${'X'.repeat(100_000)}`,
  'not HTTP': 'SSH-2.0-XXXX\r\n',
};
for (const [name, reply] of Object.entries(UNUSABLE)) {
  t.test(`asked for again: ${name}`, async (t) => {
    const bucket = await scriptedBucket(t, (socket, _, count) => socket.write(count === 0 ? reply : good));
    const { read, requests } = await openOrigin(t, pool, bucket);
    t.equal(String(await read(version, 2, 4)), '2345');
    t.equal(requests.length, 2);
  });
}

t.test('a shorter range is continued, and another total is stale', async (t) => {
  const replies = ['2-3/10 23', '4-5/10 45', '2-5/11 XXXX'].map((text) => text.split(' '));
  const bucket = await scriptedBucket(t, (socket, _, count) => {
    socket.write(httpReply(206, { ETag: 'E', 'Content-Range': `bytes ${replies[count]?.[0]}` }, replies[count]?.[1]));
  });
  const { read } = await openOrigin(t, pool, bucket);
  t.equal(String(await read(version, 2, 4)), '2345');
  await t.rejects(read(version, 2, 4), { code: 'STALE' });
});

t.test('connections are reused, and a dropped one costs no retry', async (t) => {
  const bucket = await scriptedBucket(t, (socket, _, count) => (count === 3 ? socket.destroy() : socket.write(good)));
  const { read, requests } = await openOrigin(t, pool, bucket);
  for (let index = 0; index < 5; index++) await read(version, 2, 4);
  t.same([bucket.sockets.length, requests.length], [2, 5]);
});

t.test("a proxy's page is neither a missing file nor an empty directory", async (t) => {
  const bucket = await scriptedBucket(t, (socket, request, count) => {
    const page = '<html><body>Sign in</body></html>';
    if (request.includes('list-type')) socket.write(httpReply(200, {}, page));
    else if (count < 2) socket.write(httpReply(404, {}, request.startsWith('GET') ? page : ''));
    else socket.write(httpReply(200, { ETag: '"E"', 'Content-Length': 10, Connection: 'keep-alive' }));
  });
  const { origin } = await openOrigin(t, pool, bucket);
  t.match(await origin.head('k'), version);
  const connections = bucket.sockets.length;
  for (let index = 0; index < 10; index++) await origin.head('k');
  t.ok(bucket.sockets.length <= connections + 1, 'HEAD keeps its connection');
  await t.rejects(origin.checkAccess(''), { code: 'UNAVAILABLE', message: /not a whole listing/ });
});

t.test('a directory whose first keys are deleted is found on a store that answers as SeaweedFS does', async (t) => {
  const bucket = await scriptedBucket(t, (socket, request) => {
    const live = /max-keys=1\b/.test(request) ? '' : '<CommonPrefixes><Prefix>pruned/last/</Prefix></CommonPrefixes>';
    const listing = `<ListBucketResult>${live}<IsTruncated>false</IsTruncated></ListBucketResult>`;
    socket.write(request.startsWith('HEAD') ? httpReply(200, { ETag: '""' }) : httpReply(200, {}, listing));
  });
  const { origin } = await openOrigin(t, pool, bucket);
  const probe = new Probe({ origin, signal: new AbortController().signal });
  t.same([await probe.identify('pruned', false), await probe.identify('pruned', true)], ['directory', 'directory']);
  t.equal(await probe.object('pruned'), 'missing');
  t.same(await origin.checkAccess('pruned/'), { isEmpty: false });
});

t.test("MinIO's refusals of a long name and of an object under the user's own key are understood", async (t) => {
  const bucket = await scriptedBucket(t, (socket, request) => {
    const code = request.includes('/long') ? 'XMinioInvalidObjectName' : 'InvalidRequest';
    const body = `<Error><Code>${code}</Code><Region>eu-west-1</Region></Error>`;
    socket.write(httpReply(400, {}, request.startsWith('HEAD') ? '' : body));
  });
  const { origin } = await openOrigin(t, pool, bucket);
  t.equal(await origin.head('long'), undefined);
  await t.rejects(origin.head('encrypted'), { message: /^(?!.*eu-west-1).*SSE-C/ });
});

t.test("a refusal's free text is never shown", async (t) => {
  const body = '<Error><Code>AccessDenied</Code><Message>token SECRET</Message><Region>\x1b[2J</Region></Error>';
  const bucket = await scriptedBucket(t, (socket) => socket.write(httpReply(403, { 'x-oss-request-id': 'R1' }, body)));
  const { message } = await (await openOrigin(t, pool, bucket)).origin.checkAccess('').catch((error) => error);
  t.match(message, /^The bucket answered 403 AccessDenied \(request R1\)\. [ -~]+$/);
  t.notMatch(message, 'SECRET');
});

t.test('a listing that would never end is a failure', async (t) => {
  const follow = (tokenAt: (page: number) => string, empty: boolean) => () => {
    let text: string | undefined;
    for (let page = 0; page < 2000; page++) text = advanceCursor(readCursor(text), tokenAt(page), empty);
  };
  for (const cycle of [1, 2, 7])
    t.throws(
      follow((page) => `t${page < 5 ? -page : page % cycle}`, false),
      /repeats/,
    );
  t.throws(follow(String, true), /empty pages/);
  t.doesNotThrow(follow(String, false));
});
