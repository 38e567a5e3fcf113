import { readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { findMount } from '../../agent/supervisor/client.ts';
import { readToken } from '../../management-api/token.ts';
import { eventually, mount, runOrThrow, startBucket, tempDir, tryMount } from '../support/index.ts';
import { request } from './request.ts';

const bucket = await startBucket(t);
const server_token_file = `${tempDir(t)}/token`;
await writeFile(server_token_file, 's3cret\n', { mode: 0o600 });
const [plain, guarded, wide] = await Promise.all([
  mount(t, bucket),
  mount(t, bucket, { server_token_file }),
  mount(t, bucket, { server_addr: '0.0.0.0' }),
]);
const statusOf = async (node, route, headers, options) => (await request(node.url + route, headers, options)).status;
const logOf = async (node) => readFile((await node.get('/v1/status')).log_file, 'utf8');

t.test('the port is on loopback unless told otherwise, and warns when it is wider with no token', async (t) => {
  const listener = (node) => runOrThrow('ss', ['-Hltn', `sport = :${node.options.g_server_Port}`]);
  t.match(await listener(plain), ` 127.0.0.1:${plain.options.g_server_Port} `);
  t.match(await listener(wide), ` 0.0.0.0:${wide.options.g_server_Port} `);
  await eventually(async () => /no token.*server_token_file/.test(await logOf(wide)));
  t.notMatch(await logOf(plain), /no token/);
});

t.test('a foreign Host is refused on loopback', async (t) => {
  for (const host of ['rebound.example', 'localhost.example:80', '127.0.0.1.example', 'x@localhost']) {
    t.equal(await statusOf(plain, '/v1/status', { host }), 403, host);
  }
  for (const host of ['localhost', 'LOCALHOST:8080', '127.0.0.1:1', '[::1]:17871']) {
    t.equal(await statusOf(plain, '/v1/status', { host }), 200, host);
  }
  t.equal(await statusOf(wide, '/v1/status', { host: 'node-1.example' }), 200);
});

t.test("a browser's cross-site request is refused, and changes nothing", async (t) => {
  const browser = { 'user-agent': 'Mozilla/5.0', 'accept-language': 'en' };
  const crossSite = [
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site' },
    { 'sec-fetch-site': 'cross-site', accept: 'text/html' },
    { origin: 'http://site.example' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
    { referer: 'http://site.example/page' },
    browser,
  ];
  for (const headers of crossSite) {
    t.equal(await statusOf(plain, '/v1/warmup/load?target_path=x', headers), 403, JSON.stringify(headers));
  }
  t.equal(await statusOf(plain, '/v1/cache/evict?target_path=', crossSite[3], { method: 'POST' }), 403);
  t.equal(await statusOf(plain, '/v1/warmup/load?target_path=x', {}, { method: 'HEAD' }), 405);
  t.same(await plain.get('/v1/warmup/tasks'), { TaskInfos: [] });

  for (const own of [{ 'sec-fetch-site': 'none' }, { 'sec-fetch-site': 'same-origin' }, { origin: plain.url }]) {
    t.equal(await statusOf(plain, '/v1/tier/clear', { ...browser, ...own }), 200, JSON.stringify(own));
  }
  t.equal(await statusOf(plain, '/', crossSite[2]), 200, 'a link may lead to the page');
});

t.test('with a token, the port answers only /healthz without it', async (t) => {
  for (const route of ['/', '/metrics', '/v1/status', '/v1/tier/clear', '/nothing', '/v1/tier?/healthz']) {
    t.equal(await statusOf(guarded, route), 401, route);
  }
  for (const authorization of ['Bearer', 'Bearer s3cre', 'Bearer s3crets', 's3cret', 'Basic s3cret']) {
    t.equal(await statusOf(guarded, '/v1/tier', { authorization }), 401, authorization);
  }
  t.equal(await statusOf(guarded, '/healthz'), 200);
  t.equal(await statusOf(guarded, '/v1/tier', {}, { auth: 'anyone:s3cret' }), 200);
  const { status, body } = await request(`${guarded.url}/v1/status`, { authorization: 'bearer s3cret' });
  t.equal(status, 200);
  t.notMatch(body + (await readFile(JSON.parse(body).log_file, 'utf8')), 's3cret');
  const { apiSocket: socketPath } = await findMount(guarded.dir);
  t.equal(await statusOf(guarded, '/v1/tier', {}, { socketPath }), 200, 'the socket needs none');
});

t.test('a new token takes over from the old', async (t) => {
  await writeFile(server_token_file, 'next');
  await eventually(async () => (await statusOf(guarded, '/v1/tier', { authorization: 'Bearer next' })) === 200);
  t.equal(await statusOf(guarded, '/v1/tier', { authorization: 'Bearer s3cret' }), 401);
});

t.test('the token file may come from any editor, but an empty one fails the mount', async (t) => {
  const path = `${tempDir(t)}/token`;
  for (const saved of [
    '\ufeffabc\r\n',
    '\n  abc \t\n\n',
    '# rotated yearly\nabc',
    Buffer.from('\ufeffabc\r\n', 'utf16le'),
  ]) {
    await writeFile(path, saved);
    t.equal(await readToken(path), 'abc');
  }
  await writeFile(path, '\n');
  const { code, stderr } = await tryMount(t, bucket, { server_token_file: path });
  t.not(code, 0);
  t.match(stderr, /server_token_file .* must hold one line/);
});
