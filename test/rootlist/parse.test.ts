import { mkdirSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import t from 'tap';
import { digestOf } from '../../rootlist/member.ts';
import { MAX_MEMBERS, parseRootlist } from '../../rootlist/parse.ts';
import { parseRootlistFile, readRootlistText } from '../../rootlist/read.ts';

const seeded = { seed: 17980, numRuns: 300 };
const addresses = (text) => parseRootlist(text).map(({ address }) => address);

t.test('every documented form', async (t) => {
  const text = '# nodes\n1:10.0.0.1:17980\nb:Node-2.Example.:17981 weight=2.5 zone=East # big\n3:[FD00:0::01]:1\n';
  t.strictSame(parseRootlist(text), [
    { id: '1', host: '10.0.0.1', port: 17980, address: '10.0.0.1:17980', zone: undefined, weight: 1 },
    { id: 'b', host: 'node-2.example', port: 17981, address: 'node-2.example:17981', zone: 'east', weight: 2.5 },
    { id: '3', host: 'fd00::1', port: 1, address: '[fd00::1]:1', zone: undefined, weight: 1 },
  ]);
  t.strictSame(
    parseRootlist('{"containerendpoints":["10.0.0.1:17980","[fd00::1]:17980"],"other":1}'),
    parseRootlist('1:10.0.0.1:17980\n2:[fd00::1]:17980'),
  );
  t.same(addresses('# generated\n {\n// nodes\n"ContainerEndpoints": [" a:1 ", "a:1",]\n}\n'), ['a:1']);
  t.same(addresses('1:[::ffff:10.0.0.1]:5\n2：10.0.0.2：５'), ['10.0.0.1:5', '10.0.0.2:5']);
  t.same(addresses('1:a:1\n2:b:1\n1:A:1\n'), ['a:1', 'b:1'], 'a repeated line counts once');
});

t.test('a bad entry is refused with its line and cause', async (t) => {
  const cases = {
    '10.0.0.2:17980': /not an entry/,
    '2:fd00::2:17980': /brackets/,
    '2:[fd00:::2]:1': /not an IPv6/,
    '2:[fe80::1%eth0]:1': /interface/,
    '2:10.0.0.256:1': /not an IP address/,
    '2:010.0.0.2:1': /leading zeros/,
    '2:10.0.2:1': /not an IP address/,
    '2:0.0.0.0:1': /cannot be dialled/,
    '2:a/b:1': /neither/,
    '2:b:': /port is not valid/,
    '2:b:0': /port is not valid/,
    '2:b:65536': /port is not valid/,
    '2:b:1e3': /port is not valid/,
    '2:b:1 weight=0': /weight "0"/,
    '2:b:1 weight=1,5': /weight "1,5"/,
    '2:b:1 weight=Infinity': /weight/,
    '2:b:1 zone=': /zone ""/,
    '2:b:1 zone=a zone=b': /twice/,
    '2:b:1 rack=7': /"rack=7" is unknown/,
    '2:b:1 3:c:1': /unknown/,
    '1:b:1': /ID 1 is already at line 1/,
    '2:A:1': /a:1 is already at line 1/,
    '1:a:1 weight=2': /already at line 1/,
    [`2:${'b'.repeat(600)}:1`]: /longer than 512/,
  };
  for (const [line, cause] of Object.entries(cases)) {
    const message = new RegExp(`^line 3: .*${cause.source}`);
    t.throws(() => parseRootlist(`1:a:1\n\n${line}\n`), { code: 'BAD_INPUT', message }, line.slice(0, 30));
  }
});

t.test('a bad list is refused', async (t) => {
  t.throws(() => parseRootlist('# none\n'), /empty/);
  t.throws(() => parseRootlist('{"containerendpoints":[]}'), /empty/);
  t.throws(() => parseRootlist('{"containerendpoints":[\n"a:1",\n"b:'), /line 3: the JSON is broken/);
  t.throws(() => parseRootlist('{"endpoints":["a:1"]}'), /no list named containerendpoints/);
  t.throws(() => parseRootlist('{"containerendpoints":["a:1",7]}'), /endpoint 2: it is not a string/);
  t.throws(() => parseRootlist('{"containerendpoints":["a:1","b"]}'), /endpoint 2: this is not an entry/);
  const lines = Array.from({ length: MAX_MEMBERS + 1 }, (_, n) => `${n}:node${n}:1`);
  t.equal(parseRootlist(lines.slice(1).join('\n')).length, MAX_MEMBERS);
  t.throws(() => parseRootlist(lines.join('\n')), /line 10001: .* at most 10000/);
});

t.test('a credential file named by mistake is not quoted', async (t) => {
  for (const text of [
    'LTAIid:hunter2',
    'bucket:LTAIid:hunter2',
    'bucket:id:hunter2/x',
    '{"AccessKeySecret":hunter2}',
  ]) {
    t.throws(() => parseRootlist(text), { message: /^(?!.*hunter2)/ });
  }
});

t.test('files as people save them', async (t) => {
  const path = `${t.testdir()}/rootlist`;
  const clean = '1:10.0.0.1:17980 zone=a\n2:node2:17980\n';
  const untidy = '\ufeff# nodes\r\n\r\n  1 : 10.0.0.1 : 17980\tZONE = A  \r\n2:NODE2:17980\u00a0';
  const utf16 = Buffer.from(untidy, 'utf16le');
  for (const bytes of [Buffer.from(untidy), utf16, utf16.subarray(2), Buffer.from(utf16).swap16()]) {
    writeFileSync(path, bytes);
    t.strictSame(parseRootlistFile(path, await readRootlistText(path)), parseRootlist(clean));
  }
  writeFileSync(path, '#'.repeat(3 << 20));
  await t.rejects(readRootlistText(path), /larger than the limit/);
  await t.rejects(readRootlistText(`${path}.missing`), /does not exist.*g_tier_DadiAddr/);
  mkdirSync(`${path}.d`);
  await t.rejects(readRootlistText(`${path}.d`), /not a regular file/);
});

const entry = fc.record({
  host: fc.oneof(
    fc.ipV4().filter((ip) => ip !== '0.0.0.0'),
    fc.domain(),
    fc.integer({ min: 1, max: 0xffff }).map((n) => `[fd00::${n.toString(16)}]`),
  ),
  port: fc.integer({ min: 1, max: 65535 }),
  zone: fc.constantFrom(undefined, 'a', 'cn-hangzhou-b'),
  weight: fc.constantFrom(1, 0.5, 3),
});
const list = fc.uniqueArray(entry, { minLength: 1, selector: ({ host, port }) => `${host}:${port}` });
const render = (entries) =>
  entries.map((e, n) => `${n}:${e.host}:${e.port} weight=${e.weight}${e.zone ? ` zone=${e.zone}` : ''}`).join('\n');

t.test('a written list parses back, and its digest follows places alone', async (t) => {
  const property = fc.property(list, (entries) => {
    const members = parseRootlist(render(entries));
    const [first, ...rest] = entries;
    const digest = (other) => digestOf(parseRootlist(render(other)));
    return (
      entries.every(({ host, port, zone, weight }, n) => {
        const member = members[n];
        return member.address === `${host}:${port}` && member.zone === zone && member.weight === weight;
      }) &&
      digest(entries.toReversed()) === digestOf(members) &&
      digest([{ ...first, weight: 7 }, ...rest]) !== digestOf(members) &&
      digest([{ ...first, zone: 'z' }, ...rest]) !== digestOf(members)
    );
  });
  t.doesNotThrow(() => fc.assert(property, seeded));
});

t.test('any damage gives a list or one short printable line', async (t) => {
  const json = (entries) => JSON.stringify({ containerendpoints: entries.map((e) => `${e.host}:${e.port}`) });
  const texts = fc.oneof(list.map(render), list.map(json));
  const junk = fc.oneof(fc.string({ unit: 'binary' }), fc.string(), fc.constantFrom('\x1b[2J', '\0', '\u202e'));
  const property = fc.property(texts, fc.nat(), fc.nat(20), junk, (text, position, cut, inserted) => {
    const at = position % text.length;
    try {
      return parseRootlist(text.slice(0, at) + inserted + text.slice(at + cut)).length > 0;
    } catch (error) {
      return error.code === 'BAD_INPUT' && /^(at or before )?(line|endpoint) \d+: \P{C}{1,300}$/u.test(error.message);
    }
  });
  t.doesNotThrow(() => fc.assert(property, { ...seeded, numRuns: 1000 }));
});
