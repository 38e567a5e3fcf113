import { once } from 'node:events';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { tierOf } from '../cache/local-cache.ts';
import { cluster, eventually, mount, startBucket, tempDir } from '../support/index.ts';
import { warm } from '../warmup/support.ts';
import { launchBrowser } from './browser.ts';

const MARKUP = '<img src=x onerror=document.title=1>';
const bucket = await startBucket(t);
await bucket.putAll({ [`${MARKUP}/a`]: { size: 2 * MiB, seed: 1 } });
const server_token_file = `${tempDir(t)}/token`;
await writeFile(server_token_file, 's3cret', { mode: 0o600 });
const { nodes } = await cluster(t, bucket, 2, (index) => ({
  g_tier_DadiMemCacheCapacityMB: 16,
  server_token_file: index === 0 ? server_token_file : undefined,
}));
const [guarded, other] = nodes;
const browser = await launchBrowser();
t.teardown(() => browser.close());

t.test("a page on another site cannot start a warm-up through the user's browser", async (t) => {
  const target = `${other.url}/v1/warmup/load?target_path=x`;
  const site = createServer((_, response) =>
    response.setHeader('content-type', 'text/html').end(`<a href="${target}" rel=noreferrer>go</a>`),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void site.close().closeAllConnections());
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${site.address().port}/`);
  const [response] = await Promise.all([page.waitForResponse(target), page.click('a')]);
  t.equal(response.status(), 403);
  t.same(await other.get('/v1/warmup/tasks'), { TaskInfos: [] });
  await page.close();
});

t.test('files that were fetched ahead of their reader have saved nothing', async (t) => {
  const node = await mount(t, bucket, { g_metadata_CacheEnable: true, g_tier_DadiMemCacheCapacityMB: 16 });
  await bucket.putBulk({ prefix: 'set/', count: 64, size: MiB / 16 });
  const paths = (await readdir(node.path('set'))).map((name) => node.path(`set/${name}`));
  for (const path of paths.slice(0, 16)) await readFile(path);
  await eventually(async () => (await tierOf(node)).used_bytes >= 4 * MiB);
  for (const path of paths.slice(16)) await readFile(path);
  const page = await browser.newPage();
  await page.goto(node.url);
  const summary = await eventually(() => page.innerText('#summary'));
  t.match(summary, /Bucket bytes saved\s+0 B.*Hit rate\s+0\.0%\s+of 4 MiB/s);
  await page.close();
});

t.test('a read that failed shows with its cause', async (t) => {
  const node = await mount(t, bucket);
  await bucket.put('cold', 'ice', { storageClass: 'Archive' });
  await t.rejects(readFile(node.path('cold')));
  const page = await browser.newPage();
  await page.goto(node.url);
  t.match(await eventually(() => page.innerText('#alerts')), /EACCES.*archived/);
  await page.close();
});

t.test('with the token as its password, the page shows the cluster live, and keys as text', async (t) => {
  const page = await browser.newPage({ httpCredentials: { username: '', password: 's3cret' } });
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
  page.on('request', (request) => request.url().startsWith(guarded.url) || problems.push(request.url()));
  const shows = async (id, text) =>
    t.ok(await eventually(async () => text.test((await page.innerText(id)).replace(/\s+/g, ' '))), `${text}`);
  await page.goto(guarded.url);
  await shows('#nodes', /self.*of 16 MiB.*up.*of 16 MiB/);
  await shows('#tiers', /memory.*0 B of 16 MiB/);

  await warm(other, MARKUP, { pattern: 'a|<b>' });
  await warm(other, `${MARKUP}/gone`);
  await readFile(guarded.path(`${MARKUP}/a`));
  await shows('#tasks', /<img src=x.*gone.*no file.*<img src=x.*failed.*a\|<b>.*completed.*2 MiB of 2 MiB/);
  await shows('#summary', /Bucket bytes saved\s+2 MiB/);
  t.ok(await page.locator('#chart rect').count(), 'the read is in the chart');
  t.equal(await page.locator('img, #tasks b').count(), 0);
  t.equal(await page.title(), 'efc-agent');
  t.same(problems, []);

  await other.stop();
  await shows('#nodes', /down/);
  await guarded.stop();
  await shows('#alerts', /does not answer/);
});
