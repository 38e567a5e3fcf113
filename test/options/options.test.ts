import fc from 'fast-check';
import t from 'tap';
import { EfcError } from '../../agent/errors.ts';
import { parseOptions } from '../../agent/options/parse-options.ts';
import { resolveSettings } from '../../agent/options/settings.ts';
import { parseSource } from '../../agent/options/source.ts';
import { DEFAULT_OPTIONS, formatOption, OPTION_NAMES, OPTION_TABLE } from '../../agent/options/table.ts';
import { sharingTerms } from '../../agent/supervisor/sharing.ts';

const SOURCE = 'my-bucket.oss-cn-hangzhou.aliyuncs.com:/';
const BASE = 'efc,protocol=oss,passwd_file=/etc/passwd-oss';
const RUNS = { seed: 20251221, numRuns: 500 };

const parse = (text: string) => parseOptions([text], '/home/me');
const settle = (text: string, source = SOURCE) => resolveSettings(parseSource(source), parse(text).given);

t.test('values are typed, and untidy writing changes nothing', async (t) => {
  const { given, generic, warnings } = parse(
    'rw, efc ,,protocol = OSS,passwd_file="keys/a,b",g_tier_DadiDiskCachePath=/a:/b/:/a/,trybind=No,umask=027,' +
      'g_metadata_CacheEnable=True,cpus="0-1,4",fetch_on_open="*.GGUF, .bin::*",uid=1,uid=2,_netdev,nofail,x-systemd.requires=a.service,noatime\r\n',
  );
  t.strictSame(given, {
    efc: true,
    protocol: 'oss',
    passwd_file: '/home/me/keys/a,b',
    g_tier_DadiDiskCachePath: ['/a', '/b'],
    trybind: false,
    umask: 0o27,
    g_metadata_CacheEnable: true,
    cpus: '0-1:4',
    fetch_on_open: ['.gguf', '.bin', ''],
    uid: 2,
  });
  t.same(generic, ['rw', '_netdev', 'nofail', 'x-systemd.requires', 'noatime']);
  t.same(warnings, []);
});

t.test("Kubernetes callers' options get one warning, without their values", async (t) => {
  const { warnings } = parse('bindtag=s3cret,client_owner=b,assign_uuid=c,no_start_watchdog,g_unas_Accesspoint=s3cret');
  t.equal(warnings.length, 1);
  t.match(warnings[0], /bindtag.*no_start_watchdog.*g_unas_Accesspoint/);
  t.notMatch(warnings[0], /s3cret/);
  t.match(parseOptions(['whatever'], '/', true).warnings, [/whatever/], '-s extends that to any option');
});

t.test('bad options name the cause and the cure', async (t) => {
  for (const [text, message] of [
    ['password_file=/x', /passwd_file/],
    ['g_tier_DadiMemCacheCapacityGB=1', /Did you mean g_tier_DadiMemCacheCapacityMB/],
    ['g_server_port=1', /Did you mean g_server_Port/],
    ['constructor', /^Unknown option(?!.*closest)/],
    ['allow_other', /all users can read/],
    ['remount', /efc-cli update/],
    ['g_server_Port', /needs a value/],
    ['g_server_Port=65536', /0 to 65535/],
    ['g_tier_DadiMemCacheCapacityMB=1e3', /whole number/],
    ['g_tier_BlockSize=100000', /power of two/],
    ['g_tier_BlockSize=65536,g_tier_DadiCachePageSizeKB=128', /at most 64/],
    ['g_tier_BlockSize=8388608,prefetch_mb=32', /at least 64/],
    ['g_tier_DadiIsDistributed=true', /g_tier_DadiAddr/],
    ['g_tier_DadiAddr=/r,g_server_Port=17980', /both 17980/],
    ['g_tier_DadiDiskCacheCapacityMB=1', /g_tier_DadiDiskCachePath/],
    ['g_tier_DadiDiskCachePath=/a:/a/b', /above it/],
    ['endpoint=https://id:s3cret@host', /^(?!.*s3cret).*no path or password/],
    ['cpus=3-1', /0-7/],
    ['fetch_on_open=model-*.bin', /name endings such as/],
    ['fetch_on_open=yes', /name endings such as/],
    ['fetch_on_open=*.npy,*.pt', /'\*\.pt'.*with colons/],
    ['g_tier_DadiDiskCachePath=/a/,/b/', /with colons/],
    ['anonymous', /only one/],
    ['passwd_file=', /No credentials/],
    ['protocol=', /protocol is required/],
    ['efc=no', /efc is required/],
    ['uid="1', /unclosed/],
    ['ro,'.repeat(300), /limit of 256/],
    ['x'.repeat(70_000), /limit of 65536/],
  ] as const) {
    t.throws(() => settle(`${BASE},${text}`), { code: 'BAD_INPUT', message }, text.slice(0, 60));
  }
});

t.test('a mount that leaves newer options alone has the terms of an agent of the first release', async (t) => {
  const terms = (text) => Object.keys(sharingTerms(settle(text), {}));
  t.equal(terms(`${BASE},keep_seconds=0`).length, 33, 'such an agent refuses any further term');
  t.ok(terms(`${BASE},keep_seconds=1`).includes('keep_seconds'));
});

t.test('options settle each other', async (t) => {
  const tiers = `${BASE},g_tier_DadiMemCacheCapacityMB=1,g_tier_DadiDiskCacheCapacityMB=1,g_tier_DadiDiskCachePath=/c`;
  const off = { g_tier_DadiMemCacheCapacityMB: 0, g_tier_DadiDiskCacheCapacityMB: 0 };
  t.same(settle(`${tiers},fetch_on_open=*`).warnings, []);
  t.match(settle(`${tiers},fetch_on_open=*,passthrough=no`).warnings, [/needs passthrough=yes/]);
  t.match(settle(`${BASE},fetch_on_open=*`).warnings, [/needs a memory or disk tier/]);
  t.same(settle(`${tiers},keep_seconds=60`).warnings, []);
  t.match(settle(`${BASE},keep_seconds=60`).warnings, [/keep_seconds: it needs a memory or disk tier/]);
  t.match(settle(`${BASE},metadata_ttl=60`).warnings, [/needs g_metadata_CacheEnable=true/]);
  t.same(settle(`${BASE},metadata_ttl=60,g_metadata_CacheEnable=true`).warnings, []);
  t.equal(settle(tiers).options.g_tier_DadiIsDistributed, false, 'no rootlist is one node');
  t.match(settle(`${tiers},g_tier_DadiAddr=/r,g_tier_DadiRootClientType=2`), {
    options: { ...off, g_tier_DadiIsDistributed: true },
    warnings: [/Ignoring the cache capacities/],
  });
  const { options } = settle(`${tiers},g_tier_DadiAddr=/r,g_tier_EnableClusterCache=false`);
  t.has(options, { ...off, g_tier_DadiIsDistributed: false });
  t.equal(settle(`${BASE},trybind=no`).origin.mirroring, true);
});

t.test('SOURCE gives the bucket, the endpoint, the region and the prefix', async (t) => {
  const oss = 'protocol=oss';
  for (const [source, options, expected] of [
    ['b.oss-cn-beijing-internal.aliyuncs.com:/', oss, 'b https://oss-cn-beijing-internal.aliyuncs.com cn-beijing'],
    ['b.ap-south-1.oss.aliyuncs.com:/', oss, 'b https://ap-south-1.oss.aliyuncs.com ap-south-1'],
    ['b.cn-x-internal.oss-data-acc.aliyuncs.com', oss, 'b https://cn-x-internal.oss-data-acc.aliyuncs.com cn-x'],
    ['b.oss-cn-beijing.aliyuncs.com:/', `${oss},endpoint=http://[::1]:9/`, 'b http://[::1]:9 cn-beijing path'],
    ['oss://b', 'region=oss-cn-shanghai', 'b https://oss-cn-shanghai.aliyuncs.com cn-shanghai'],
    ['s3://b/', 'endpoint=http://localhost:9', 'b http://localhost:9 us-east-1 path'],
    ['s3://b/', 'endpoint=store.example,path_style,region=r1', 'b https://store.example r1 path'],
    ['a.b.s3.eu-west-1.amazonaws.com:/', 'protocol=s3', 'a.b https://s3.eu-west-1.amazonaws.com eu-west-1 path'],
  ] as const) {
    const { bucket, endpoint, region, pathStyle } = settle(`efc,anonymous,${options}`, source).origin;
    t.equal(`${bucket} ${endpoint} ${region}${pathStyle ? ' path' : ''}`, expected, source);
  }
  t.equal(parseSource(`${SOURCE}/A b/c:d@e//`).prefix, 'A b/c:d@e/');
  for (const [source, message] of [
    ['/dev/sda', /BUCKET.ENDPOINT:\/PREFIX/],
    ['https://b.example/x', /not understood/],
    ['oss://b', /endpoint=URL or region=NAME/],
    ['s3://b', /contradicts/],
    ['oss://id:s3cret@b/', /^(?!.*s3cret).*passwd_file/],
    ['oss-cn-hangzhou.aliyuncs.com:/', /no bucket/],
    ['b.oss-accelerate.aliyuncs.com:/', /region=NAME/],
    [`${SOURCE}a/../b`, /segment/],
  ] as const) {
    t.throws(() => settle(BASE, source), { code: 'BAD_INPUT', message }, source);
  }
});

t.test('every default reads back as itself', async (t) => {
  const written = OPTION_NAMES.map((name) => `${name}=${formatOption(DEFAULT_OPTIONS, name) ?? ''}`);
  const { given } = parse(written.join(','));
  t.strictSame({ ...given, g_tier_DadiDiskCachePath: given.g_tier_DadiDiskCachePath ?? [] }, DEFAULT_OPTIONS);
});

const anyValue = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 12 }),
  fc.nat(2 ** 24).map(String),
  fc.constantFrom(
    'yes',
    'FALSE',
    '/a/../b:/c',
    '0-3:7',
    '*.A:*',
    'http://h:1',
    '::1',
    '4096',
    's3',
    '"a,b"',
    '\x1b[2J',
  ),
);

t.test('any input gives settings, or one printable line', async (t) => {
  const name = fc.oneof(fc.constantFrom(...OPTION_NAMES), fc.string({ unit: 'binary', maxLength: 8 }));
  const options = fc.array(fc.tuple(name, anyValue), { maxLength: 3 });
  const source = fc.oneof(
    fc.constant(SOURCE),
    fc.tuple(fc.constantFrom('', 'oss://', 'b.', SOURCE), anyValue).map((parts) => parts.join('')),
  );
  const property = fc.property(options, source, (pairs, text) => {
    try {
      return URL.canParse(settle([BASE, ...pairs.map((pair) => pair.join('='))].join(','), text).origin.endpoint);
    } catch (error) {
      return error instanceof EfcError && error.code === 'BAD_INPUT' && !/\p{Cc}/u.test(error.message);
    }
  });
  t.doesNotThrow(() => fc.assert(property, { ...RUNS, numRuns: 2000 }));
});

t.test('a value that is accepted is written in a form that gives it again', async (t) => {
  const property = fc.property(fc.constantFrom(...OPTION_NAMES), anyValue, (name, text) => {
    const value = OPTION_TABLE[name].kind.parse(text, '/');
    const written = formatOption({ ...DEFAULT_OPTIONS, [name]: value }, name);
    return written === undefined || String(OPTION_TABLE[name].kind.parse(written, '/')) === String(value);
  });
  t.doesNotThrow(() => fc.assert(property, RUNS));
});

t.test('a g_ option with one letter wrong is never ignored', async (t) => {
  const names = fc.constantFrom(...OPTION_NAMES.filter((name) => name.startsWith('g_')));
  const property = fc.property(names, fc.nat(), fc.constantFrom('', 'q', 'qq'), (name, position, typed) => {
    const at = 2 + (position % (name.length - 2));
    try {
      parse(`${name.slice(0, at)}${typed}${name.slice(at + 1)}=1`);
      return false;
    } catch (error) {
      return String(error).includes(`Did you mean ${name}?`);
    }
  });
  t.doesNotThrow(() => fc.assert(property, RUNS));
});
