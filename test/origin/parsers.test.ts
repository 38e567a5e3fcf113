import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { readProof } from '../../agent/origin/access-proof.ts';
import { addressOf, bucketIdOf, pathOf } from '../../agent/origin/address.ts';
import { Failure } from '../../agent/origin/failure.ts';
import { parseListing } from '../../agent/origin/listing.ts';
import { ResponseParser } from '../../agent/origin/range/response-parser.ts';
import { ossDialect } from '../../agent/origin/signing/oss-dialect.ts';

const SEEDED = { seed: 20_250_301, numRuns: 300 };
const key = fc.oneof(
  fc.string({ unit: 'binary', minLength: 1 }),
  fc.string({ unit: fc.constantFrom(...' +%&<>/a2;\r\n'), minLength: 1 }),
);

const holds = (name: string, property) =>
  t.test(name, async (t) => {
    t.doesNotThrow(() => fc.assert(property, SEEDED));
  });

const asBytes = (text: string) => Buffer.from(text).toString('latin1');
const ENCODINGS = {
  oss: encodeURIComponent,
  s3: (text: string) => encodeURIComponent(text).replaceAll('%20', '+').replaceAll('%2F', '/'),
  none: (text: string) => asBytes(text.replace(/[&<>\ré]/g, (mark) => `&#${mark.charCodeAt(0)};`)),
};

function listing(written: string[], urlEncoded = true, end = '<IsTruncated>false</IsTruncated>') {
  const entries = written.map(
    (name) =>
      `<Contents><Key>${name}</Key><LastModified>2020-05-18T05:45:43.987Z</LastModified><ETag>&quot;A-1&#x22;</ETag>` +
      `<Size>5</Size><Owner><ID/></Owner></Contents>\n<CommonPrefixes><Prefix>${name}</Prefix></CommonPrefixes>`,
  );
  const encoding = urlEncoded ? '<EncodingType>url</EncodingType>' : '';
  return `<?xml version="1.0"?>\n<ListBucketResult xmlns="a/b"><!-- c -->${entries.join('')}${encoding}${end}</ListBucketResult>`;
}
const parse = (body: string, encodesTokens = true, prefix = '') =>
  parseListing({ status: 200, headers: {}, body }, prefix, encodesTokens);

holds(
  'keys survive every encoding',
  fc.property(fc.array(key), fc.constantFrom('oss', 's3', 'none'), (keys, encoding) => {
    const page = parse(listing(keys.map(ENCODINGS[encoding]), encoding !== 'none'));
    const modifiedMs = Date.parse('2020-05-18T05:45:43Z');
    assert.deepEqual(
      page.objects,
      keys.map((key) => ({ key, etag: 'A-1', size: 5, modifiedMs, isSymlink: false })),
    );
    assert.deepEqual(page.prefixes, keys);
  }),
);

holds(
  'a cut listing is a failure',
  fc.property(fc.array(key), fc.nat(), (keys, cut) => {
    const body = listing(keys.map(ENCODINGS.oss));
    assert.throws(() => parse(body.slice(0, cut % body.length)), Failure);
  }),
);

t.test('odd listings', async (t) => {
  const page = parse(listing(['a', '%FF', '%E2%82', '100%', '\xff', '<![CDATA[z]]>']));
  t.same(
    page.objects.map(({ key }) => key),
    ['a', 'z'],
    'an undecodable key spoils nothing else',
  );
  const more = '<IsTruncated>true</IsTruncated>';
  const withToken = listing([], true, `${more}<NextContinuationToken>a+%2B</NextContinuationToken>`);
  t.same([parse(withToken, true).nextToken, parse(withToken, false).nextToken], ['a++', 'a+%2B']);
  t.throws(() => parse(listing(['a'], true, more)), /neither ends/);
  t.throws(() => parse(listing(['a'], true, '')), /neither ends/);
  t.throws(() => parse(listing(['a']), true, 'b/'), /another prefix/);
  t.throws(() => parse(listing(['a']).replace('<Size>5', '<Size>-5')), /size or ETag/);
  t.throws(() => parse(listing(['a']).replace('A-1', 'A&#13;&#10;x: y')), /size or ETag/);
  t.throws(() => parse(`<!DOCTYPE x [<!ENTITY a "b">]>${listing([])}`), /not a whole listing/);
});

/** Feeds `wire` in pieces, and reads around the parser wherever it allows that. */
function receive(wire: Buffer, steps: [size: number, direct: boolean][]) {
  const body: Buffer[] = [];
  const parser = new ResponseParser({ onHead: () => {}, onBody: (bytes) => void body.push(bytes) });
  for (let at = 0, step = 0; at < wire.length; step++) {
    const [size, wantsDirect] = steps[step % steps.length] ?? [1, false];
    const direct = wantsDirect && parser.bodyAhead > 0;
    const piece = wire.subarray(at, at + (direct ? Math.min(size, parser.bodyAhead) : size));
    at += piece.length;
    if (direct) {
      body.push(piece);
      parser.passBody(piece.length);
    } else parser.push(piece);
  }
  return { body: Buffer.concat(body).toString('latin1'), done: parser.done };
}

const steps = fc.array(fc.tuple(fc.integer({ min: 1, max: 50 }), fc.boolean()), { minLength: 1 });
const response = fc
  .tuple(fc.array(fc.string({ unit: fc.constantFrom(...'0a\r\n\xff'), minLength: 1 })), fc.boolean())
  .map(([chunks, chunked]) => {
    const body = chunks.join('');
    const rest = chunked
      ? `Transfer-Encoding: chunked\r\n\r\n${chunks.map((chunk) => `${chunk.length.toString(16)}\r\n${chunk}\r\n`).join('')}0\r\n\r\n`
      : `content-LENGTH:  ${body.length}\r\n\r\n${body}`;
    return { body, wire: Buffer.from(`HTTP/1.1 206 Partial Content\r\nX-Name: \xe6\x85\xa0\r\n${rest}`, 'latin1') };
  });

holds(
  'a response gives its body however it is split, and a cut one is not done',
  fc.property(response, steps, fc.nat(), ({ body, wire }, steps, cut) => {
    assert.deepEqual(receive(wire, steps), { body, done: true });
    const partial = receive(wire.subarray(0, cut % wire.length), steps);
    assert.ok(!partial.done && body.startsWith(partial.body));
  }),
);

holds(
  'a damaged response is parsed or refused, and nothing else',
  fc.property(response, steps, fc.nat(), fc.nat(255), ({ wire }, steps, at, byte) => {
    wire[at % wire.length] = byte;
    try {
      receive(wire, steps);
    } catch (error) {
      assert.ok(error instanceof Failure);
    }
  }),
);

const PROOF = `v1 20250301T000000Z ${'a'.repeat(64)} ${'b'.repeat(64)} id token`;
holds(
  'a proof can only set the signature headers, to printable text',
  fc.property(fc.nat(PROOF.length), fc.oneof(key, fc.string()), (at, inserted) => {
    const headers = readProof(ossDialect('bucket', 'region'), PROOF.slice(0, at) + inserted + PROOF.slice(at));
    for (const [name, value] of Object.entries({ ...headers?.list, ...headers?.head })) {
      assert.match(`${name}: ${value}`, /^(authorization|x-oss-(date|content-sha256|security-token)): [ -~]+$/);
    }
  }),
);

t.test('addresses', async (t) => {
  const settings = (endpoint: string, pathStyle = false) => ({ endpoint, pathStyle, bucket: 'b' }) as never;
  const hosted = addressOf(settings('https://oss-cn-hangzhou.aliyuncs.com'));
  t.match(hosted, { secure: true, host: 'b.oss-cn-hangzhou.aliyuncs.com', port: 443 });
  t.equal(pathOf(hosted, { method: 'GET', key: '/a/../b c+*' }), '//a/../b%20c%2B%2A');
  t.match(addressOf(settings('http://[::1]:9000', true)), { hostname: '::1', host: '[::1]:9000', root: '/b/' });
  t.equal(
    bucketIdOf(settings('https://oss-cn-hangzhou.aliyuncs.com')),
    bucketIdOf(settings('http://oss-cn-hangzhou-internal.aliyuncs.com')),
  );
});
