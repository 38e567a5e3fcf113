import { once } from 'node:events';
import { readdir, readFile, stat } from 'node:fs/promises';
import { createServer } from 'node:net';
import t from 'tap';
import { OPTION_NAMES } from '../../agent/options/table.ts';
import { TIER_COUNTERS } from '../../agent/read/stats.ts';
import { findMount } from '../../agent/supervisor/client.ts';
import { MiB } from '../../agent/units.ts';
import { ERROR_CODES } from '../../management-api/replies.ts';
import {
  eventually,
  mount,
  mountsUnder,
  PACKAGE_ROOT,
  startBucket,
  tempDir,
  tryMount,
  writeStsFile,
} from '../support/index.ts';
import { metricsOf, request } from './request.ts';

const credential = { id: 'sts-id', secret: 'sts-secret', token: 'sts-token', expiresMs: Date.UTC(2100, 0) };
const bucket = await startBucket(t, { credentials: [credential] });
const g_oss_STSFile = `${tempDir(t)}/sts.json`;
await writeStsFile(g_oss_STSFile, credential);
await bucket.putAll({ 'a/file': { size: MiB, seed: 1 }, 'b/file': 'old' });
const options = { g_oss_STSFile, g_tier_DadiMemCacheCapacityMB: 16, g_metadata_CacheEnable: true };
const node = await mount(t, bucket, options, { prefix: 'a' });
const sharer = await mount(t, bucket, { ...node.options, umask: '027' }, { prefix: 'b' });

t.test('status names the processes, the options in force and the tiers, and no secret', async (t) => {
  const status = await node.get('/v1/status');
  t.same([status.supervisor_pid, status.pid], node.pids());
  t.same(Object.keys(status.options), OPTION_NAMES);
  t.has(status, {
    mount_point: node.dir,
    mount_points: [node.dir, sharer.dir],
    options: { g_tier_DadiMemCacheCapacityMB: 16, g_tier_BlockSize: MiB, g_oss_STSFile, peer_key_file: null },
    credentials: { kind: 'sts', expires_at: '2100-01-01T00:00:00.000Z' },
    tiers: [{ kind: 'memory', capacity_bytes: 16 * MiB }],
  });
  t.type(status.fast_paths.passthrough, 'boolean');
  t.ok((await stat(status.log_file)).isFile());
  t.notMatch(JSON.stringify(status), /sts-secret|sts-token/);
  t.has(await request(`${node.url}/healthz`), { status: 200, body: '{"status":"ok"}' });
});

t.test('clearing the tier counters keeps the data, and leaves the metrics as they were', async (t) => {
  await readFile(node.path('file'));
  const tier = await node.get('/v1/tier');
  t.same(Object.keys(tier).sort(), TIER_COUNTERS.flatMap((name) => [name, `${name}_bytes`]).sort());
  t.has(tier, { tier_read_bytes: MiB, tier_root_read_source_bytes: MiB });
  await node.get('/v1/tier/clear');
  t.same(new Set(Object.values(await node.get('/v1/tier'))), new Set([0]));
  await eventually(async () => (await node.get('/v1/locality?target_path=file')).cached_bytes === MiB);

  const scraped = await metricsOf(node);
  t.has(scraped, {
    efc_tier_read_total: tier.tier_read,
    efc_tier_read_bytes_total: MiB,
    efc_bucket_received_bytes_total: MiB,
    efc_node_capacity_bytes: 16 * MiB,
    'efc_credentials_expiry_timestamp_seconds{kind="sts"}': credential.expiresMs / 1000,
  });
  t.match(scraped.body, /^efc_bucket_requests_total\{operation="get",status="20[06]"\} [1-9]/m);
  t.match(scraped.body, /^efc_cache_used_bytes\{tier="memory",.*\} [1-9]/m);
  const slowest = scraped['efc_read_duration_seconds_bucket{source="bucket",le="+Inf"}'];
  t.ok(slowest > 0);
  t.equal(slowest, scraped['efc_reads_total{source="bucket"}']);
  t.equal((await metricsOf(node)).efc_tier_read_total, tier.tier_read, 'a scrape adds nothing');
});

t.test('the manual lists exactly the metrics and routes that are served', async (t) => {
  const namesIn = (text, pattern) => [...new Set(text.matchAll(pattern).map((match) => match[1]))].sort();
  const manual = (page) => readFile(`${PACKAGE_ROOT}/docs/${page}.md`, 'utf8');
  t.same(
    namesIn(await manual('metrics'), /`(efc_\w+)`/g),
    namesIn((await metricsOf(node)).body, /^# TYPE (efc_\w+)/gm),
  );
  const served = namesIn((await node.get('/nothing')).ErrorMessage, / (\/[\w/]*)/g);
  t.same(namesIn(await manual('api'), /^\| `(?:POST )?(\/[\w/]*)/gm), served);
});

t.test('the actions clear the caches of every mount of the agent', async (t) => {
  t.same(await readdir(sharer.dir), ['file']);
  t.equal(await readFile(sharer.path('file'), 'utf8'), 'old');
  await bucket.put('b/new', '');
  t.same(await readdir(sharer.dir), ['file']);
  t.same(await node.get('/v1/action/clear_readdir_cache'), { ErrorCode: 0, ErrorMessage: 'Request processed' });
  t.same(await readdir(sharer.dir), ['file', 'new']);

  await bucket.put('b/file', 'newer');
  t.equal(await readFile(sharer.path('file'), 'utf8'), 'old');
  t.has(await node.get('/v1/action/clear_metadata_cache'), { ErrorCode: 0 });
  t.equal(await readFile(sharer.path('file'), 'utf8'), 'newer');
});

t.test('the bucket check passes on what the bucket says', async (t) => {
  t.has(await node.get('/v1/bucket/check'), { ErrorCode: 0 });
  await bucket.fault({ operation: 'list', status: 403, code: 'AccessDenied' });
  t.match(await node.get('/v1/bucket/check'), { ErrorCode: ERROR_CODES.DENIED, ErrorMessage: /AccessDenied/ });
  await bucket.clearFaults();
});

t.test('a bad request gets its cause and cure', async (t) => {
  const cases = [
    ['GET', '/v1/nothing', 404, /No such route.*\/v1\/tier/],
    ['GET', '/v1/%zz', 400, /not a valid url/],
    ['GET', '/v1/cache/evict?target_path=file', 405, /Use POST/],
    ['POST', '/v1/cache/evict', 400, /Give target_path/],
    ['POST', '/v1/cache/evict?target_path=../b', 400, /'\.\.'/],
    ['GET', '/v1/warmup/load?path=file', 400, /Unknown parameter "path"/],
    ['GET', '/v1/warmup/load?target_path=file&patern=x', 400, /Did you mean pattern/],
    ['GET', '/v1/warmup/load?target_path=a&target_path=b', 400, /given twice/],
    ['GET', '/v1/warmup/load?target_path=,,', 400, /only commas/],
    ['GET', `/v1/warmup/load?target_path=${'a,'.repeat(1001)}`, 400, /more than 1000 paths/],
    ['GET', `/v1/locality?target_path=${'a'.repeat(1025)}`, 400, /longer than a key/],
    ['GET', '/v1/locality?target_path=a%00', 400, /NUL/],
  ];
  for (const [method, route, status, cause] of cases) {
    const reply = await request(node.url + route, {}, { method });
    t.match([reply.status, JSON.parse(reply.body).ErrorMessage], [status, cause], `${method} ${route.slice(0, 50)}`);
  }
  t.same(await node.get('/v1/warmup/tasks'), { TaskInfos: [] });
});

t.test("each socket is its owner's and answers for its own mount; the port follows the oldest", async (t) => {
  const { apiSocket: socketPath } = await findMount(sharer.dir);
  t.equal((await stat(socketPath)).mode & 0o777, 0o600);
  const status = JSON.parse((await request('http://any/v1/status', {}, { socketPath })).body);
  t.has(status, { mount_point: sharer.dir, prefix: 'b/', options: { umask: 0o027 } });
  await node.unmount();
  await eventually(async () => (await node.get('/v1/status')).mount_point === sharer.dir);
});

t.test('a port in use fails a new mount, but a recovering one reads on and takes the port later', async (t) => {
  const { pid, supervisor_pid, options } = await sharer.get('/v1/status');
  const squatter = createServer();
  t.teardown(() => void squatter.close());
  process.kill(supervisor_pid, 'SIGSTOP');
  try {
    process.kill(pid, 'SIGKILL');
    await eventually(() => once(squatter.listen(options.g_server_Port, '127.0.0.1'), 'listening'));
  } finally {
    process.kill(supervisor_pid, 'SIGCONT');
  }
  const refused = await tryMount(t, bucket, { g_oss_STSFile, g_server_Port: options.g_server_Port, trybind: 'no' });
  t.not(refused.code, 0);
  t.match(refused.stderr, /management port .* is in use.*g_server_Port/);
  t.same(await mountsUnder(refused.dir), []);

  t.equal(await readFile(sharer.path('file'), 'utf8'), 'newer');
  const { apiSocket: socketPath } = await findMount(sharer.dir);
  t.match((await eventually(() => request('http://any/v1/status', {}, { socketPath }))).body, /port_problem.*in use/);
  squatter.close();
  t.notOk((await eventually(() => sharer.get('/v1/status'))).port_problem);
});
