import { readdir, readFile, stat } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { efcCli, eventually, mount, PACKAGE_ROOT, run, startBucket } from '../support/index.ts';

const bucket = await startBucket(t);
await bucket.putAll({
  'models/a.bin': { size: MiB, seed: 1 },
  'models/a.txt': 'text',
  'sets/b': 'b',
  'slow/c': { size: MiB, seed: 2 },
  'cleared/old': 'one',
  unread: 'unread',
});
const m = await mount(t, bucket, { g_server_Port: 0, g_tier_DadiMemCacheCapacityMB: 32, g_metadata_CacheEnable: true });

const request = (...args) => efcCli(['-m', m.dir, '-r', ...args]);

async function reply(...args) {
  const { code, stdout } = await request(...args);
  return { code, ...JSON.parse(stdout) };
}

t.test('load and stat take several paths and a pattern, with the port off', async (t) => {
  t.match(await reply('warmup/load', '--path', 'models,sets', '--pattern', '\\.bin$|^b'), {
    code: 0,
    ErrorCode: 0,
    ErrorMessage: 'Request processed',
    Results: [{ Path: 'models', ErrorMessage: /^The warm up \(models\) is processing/ }, { Path: 'sets' }],
  });
  const tasks = async () => {
    const { Results } = await reply('warmup/stat', '--path', 'models', '--path', 'sets', '--preceding_time', '600');
    return Results.map((result) => result.TaskInfos[0]);
  };
  await eventually(async () => (await tasks()).every((task) => task.Status !== 'running'));
  t.match(await tasks(), [
    { Status: 'completed', CompletedSize: MiB, Pattern: '\\.bin$|^b' },
    { Status: 'completed', CompletedSize: 1 },
  ]);
});

t.test('cancel stops a running task, and fails when there is none', async (t) => {
  await bucket.fault({ operation: 'get', key: 'slow/c', hang: true });
  await request('warmup/load', '--path', 'slow');
  t.match(await reply('warmup/cancel', '--path', 'slow'), {
    code: 0,
    Results: [{ ErrorMessage: 'Successfully canceled the warm up tasks' }],
  });
  t.match(await reply('warmup/stat', '--path', 'slow'), {
    code: 0,
    Results: [{ TaskInfos: [{ Status: 'canceled' }] }],
  });
  t.match(await reply('warmup/cancel', '--path', 'slow'), { code: 1, ErrorCode: 2 });
  await bucket.clearFaults();
});

t.test('a refused value still prints the reply, and exits 2', async (t) => {
  t.match(await reply('warmup/load', '--path', '../x'), { code: 2, ErrorCode: 1 });
  t.match(await reply('warmup/load', '--path', 'models', '--pattern', '('), { code: 2, ErrorCode: 1 });
  t.match(await reply('warmup/stat', '--path', 'models', '--preceding_time', 'soon'), { code: 2, ErrorCode: 1 });
  t.match(await request('warmup/load', '--path', 'x'.repeat(70_000)), { code: 2, stderr: /fewer paths/ });
});

t.test('tier prints the counters, and -c zeroes them', async (t) => {
  await readFile(m.path('unread'));
  t.match(await request('tier'), { code: 0, stdout: /^---tier_stat---\ntier_read [1-9]\d*\n(tier_\w+ \d+\n){9}$/ });
  t.match(await request('tier', '-c'), { code: 0, stdout: /^---tier_stat---\n(tier_\w+ 0\n){10}$/ });
  t.match(await reply('tier', '--json'), { tier_read: 0, tier_read_bytes: 0 });
});

t.test('the two actions clear their caches', async (t) => {
  t.same(await readdir(m.path('cleared')), ['old']);
  await bucket.put('cleared/new', 'x');
  t.match(await reply('action', '-k', 'clear_readdir_cache'), { code: 0, ErrorCode: 0 });
  t.same(await readdir(m.path('cleared')), ['new', 'old']);
  await bucket.put('cleared/old', 'longer');
  t.equal((await stat(m.path('cleared/old'))).size, 3);
  t.match(await reply('action', '-k', 'clear_metadata_cache'), { code: 0, ErrorCode: 0 });
  t.equal(await readFile(m.path('cleared/old'), 'utf8'), 'longer');
});

t.test('-m must be a mount point', async (t) => {
  t.equal((await efcCli(['-m', './', '-r', 'tier'], { cwd: m.dir })).code, 0);
  t.match(await efcCli(['-m', m.path('models'), '-r', 'tier']), { code: 2, stderr: `-m ${m.dir}` });
  t.match(await efcCli(['-m', '/usr', '-r', 'tier']), { code: 3, stdout: /^$/ });
});

t.test('another user cannot manage the mount', async (t) => {
  const asNobody = ['--reuid=65534', '--regid=65534', '--clear-groups'];
  // Lets that user load the command from a private checkout. Connecting to a socket needs write access.
  const mayRead = ['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search'];
  const command = [process.execPath, `${PACKAGE_ROOT}/dist/bundle/efc-cli.js`, '-m', m.dir, '-r', 'tier'];
  t.match(await run('setpriv', [...asNobody, ...mayRead, ...command]), {
    code: 3,
    stdout: /^$/,
    stderr: /mounted by user 0/,
  });
});
