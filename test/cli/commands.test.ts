import { open, readFile, symlink } from 'node:fs/promises';
import t from 'tap';
import { MiB, STRIPE_SIZE } from '../../agent/units.ts';
import {
  bulkKey,
  cluster,
  EFC_CLI,
  efcCli,
  eventually,
  mount,
  PACKAGE_ROOT,
  run,
  runOrThrow,
  startBucket,
  tempDir,
} from '../support/index.ts';
import { inPrivateMounts } from '../support/private-mounts.ts';

const ODD_NAMES = ['a,b', 'a\\,b\\', ' spaced out ', '100%+&#?', '模型', '-dash', 'esc\x1b[2J\u009b\nline'];
const bucket = await startBucket(t);
await bucket.putAll({
  'models/big': { size: 20 * MiB, seed: 1 },
  'models/notes.txt': 'notes',
  'slow/file': 'slow',
  ...Object.fromEntries(ODD_NAMES.map((name) => [`odd/${name}`, name])),
});
// Progress moves once for each call to a node. A call holds two stripes, so three need two calls wherever they fall.
await bucket.putBulk({ prefix: 'bar/', count: 3, size: STRIPE_SIZE, seed: 2 });
await bucket.putBulk({ prefix: 'many/', count: 70, size: 10, seed: 3 });
const { nodes, list } = await cluster(t, bucket, 2, { g_tier_DadiMemCacheCapacityMB: 128 });
const [m, peer] = nodes;

async function json(args, options?) {
  return JSON.parse(await runOrThrow(EFC_CLI, ['--json', ...args], options));
}

t.test('warmup, locality and evict', async (t) => {
  t.match(await json(['warmup', '--pattern', 'txt$', m.path('models/')]), [{ Status: 'completed', TotalSize: 5 }]);
  t.match(await efcCli(['warmup', m.path('models')]), {
    code: 0,
    stdout: /models: completed, 20\.0 MiB\nWarmed 20\.0 MiB in .*\/s\)\n$/,
    stderr: /^$/,
  });
  t.match(await efcCli(['locality', peer.path('models')]), {
    code: 0,
    stdout: /20\.0 MiB of 20\.0 MiB cached \(100%\), 2 files\n( {2}node {2}127.*%\n){2}$/,
  });
  t.match(await efcCli(['evict', peer.path('models/big')]), { code: 0, stdout: /evicted 20\.0 MiB/ });
  t.match(await json(['locality', '-m', m.dir, 'models']), { cached_bytes: 5, total_bytes: 20 * MiB + 5 });
  t.match(await json(['evict', m.dir]), { evicted_bytes: 5 });
  t.match(await efcCli(['locality', m.path('missing')]), { code: 1, stdout: /^$/ });
});

t.test('odd names are warmed one by one, and printed as text', async (t) => {
  const cwd = m.path('odd');
  t.match(
    await json(['warmup', '--', ...ODD_NAMES], { cwd }),
    ODD_NAMES.map((name) => ({ Path: name, Status: 'completed', TotalSize: Buffer.byteLength(name) })),
  );
  const hostile = ODD_NAMES.at(-1);
  for (const args of [['warmup'], ['locality'], ['locality', '--json'], ['evict']]) {
    const { stdout } = await efcCli([...args, hostile], { cwd });
    t.match(stdout, 'esc\\u001b[2J\\u009b');
    t.notMatch(stdout.replaceAll('\n', ''), /\p{Cc}/u);
  }
});

t.test('paths may come from a glob, or lead through links and bind mounts', async (t) => {
  const glob = await runOrThrow('sh', ['-c', '"$0" warmup --json "$1"/many/*', EFC_CLI, m.dir]);
  t.equal(JSON.parse(glob).filter((task) => task.Status === 'completed').length, 70);
  const [outside, bound] = [tempDir(t), tempDir(t)];
  await symlink(m.path('odd'), `${outside}/link`);
  t.match(await json(['locality', 'link/../models/notes.txt'], { cwd: outside }), { total_bytes: 5 });
  await runOrThrow('mount', ['--bind', m.path('models'), bound]);
  t.match(await json(['locality', `${bound}/notes.txt`]), { total_bytes: 5 });
  t.match(await efcCli(['warmup', m.path('models'), outside]), { code: 3, stdout: /^$/, stderr: outside });
});

t.test('a warm-up that fails or is canceled exits 1; an interrupt leaves it running', async (t) => {
  t.match(await efcCli(['warmup', m.path('missing'), m.path('models/notes.txt')]), {
    code: 1,
    stdout: /notes\.txt: completed/,
    stderr: /missing: /,
  });
  t.match(await efcCli(['warmup', '--pattern', 'typo', m.path('models')]), { code: 0, stderr: /matched no data/ });
  t.match(await efcCli(['warmup', '--pattern', '*.bin', m.path('models')]), { code: 2, stderr: /pattern/ });

  await bucket.fault({ operation: 'get', key: 'slow/file', hang: true });
  const waiting = efcCli(['warmup', m.path('slow')]);
  await eventually(async () => (await m.get('/v1/warmup/stat?target_path=slow')).Results[0].TaskInfos.length > 0);
  t.match(await run('timeout', ['--preserve-status', '-sINT', '2', EFC_CLI, 'warmup', m.path('slow')]), { code: 130 });
  t.equal((await peer.get('/v1/warmup/cancel?target_path=slow')).ErrorCode, 0);
  t.match(await waiting, { code: 1, stderr: /canceled/ });
  await bucket.clearFaults();
});

t.test('paths that fit one by one, but not together, exit 1', async (t) => {
  const small = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 30 });
  await runOrThrow(EFC_CLI, ['warmup', small.path('models')]);
  // The first task ends before the second has anything to store.
  await bucket.fault({ operation: 'list', key: 'bar/', delayMs: 500, count: 2 });
  t.match(await efcCli(['warmup', small.path('models'), small.path('bar')]), {
    code: 1,
    stdout: /^[^\n]*bar: completed, 24\.0 MiB\nWarmed 24\.0 MiB/,
    stderr: /models: 1[45]\.0 MiB of it is no longer cached.*do not fit together/,
  });
});

t.test('on a terminal, warmup draws a bar with the rate and the time left', async (t) => {
  for (const [i, delayMs] of [1000, 1000, 3800].entries())
    await bucket.fault({ operation: 'get', key: bulkKey('bar/', i), delayMs });
  const env = { CLI: EFC_CLI, TARGET: m.path('bar') };
  const screen = await runOrThrow('script', ['-qec', 'stty cols 100; "$CLI" warmup "$TARGET"', '/dev/null'], { env });
  t.match(screen, /\[#+-+\] \d+% [\d.]+ MiB of 24\.0 MiB, [\d.]+ \w+\/s, [\d.]+ s left/);
  t.match(screen, /bar: completed, 24\.0 MiB/);
});

t.test('status', async (t) => {
  const { pid, log_file } = await m.get('/v1/status');
  const { code, stdout } = await efcCli(['status', m.path('models')]);
  t.equal(code, 0);
  for (const part of [`pid ${pid}`, log_file, 'of 128.0 MiB', '2 nodes', 'this node']) t.match(stdout, part);
  t.match(await json(['-m', m.dir, 'status']), { pid, mount_point: m.dir });
  const all = await inPrivateMounts('exec "$@"', [EFC_CLI, 'status', '--json'], [m.dir, peer.dir]);
  t.same([all.code, ...JSON.parse(all.stdout).map((status) => status.mount_point)], [0, m.dir, peer.dir]);
});

t.test('update, rollback and restart keep an open file readable', async (t) => {
  await using file = await open(m.path('models/notes.txt'));
  const inForce = async () => (await json(['status', m.dir])).options;
  const changes = ['-o', 'g_tier_DadiMemCacheCapacityMB=64', '-o', 'log_level=warn'];
  const script = `${PACKAGE_ROOT}/efc_runtime_ops.py`;
  for (const ops of [(args) => efcCli(args), (args) => run('python3', [script, ...args])]) {
    t.match(await ops(['update', m.dir, ...changes]), { code: 0 });
    t.match(await inForce(), { g_tier_DadiMemCacheCapacityMB: 64, log_level: 'warn' });
    t.match(await ops(['rollback', m.dir]), { code: 0 });
    t.match(await inForce(), { g_tier_DadiMemCacheCapacityMB: 128, log_level: 'info' });
  }
  t.match(await efcCli(['update', m.dir, '-o', 'log_levl=warn']), { code: 2, stderr: /log_level/ });
  t.match(await efcCli(['rollback', m.dir]), { code: 1, stderr: /no update to roll back/ });
  const { pid } = await m.get('/v1/status');
  t.match(await efcCli(['restart', '-m', m.dir]), { code: 0 });
  t.not((await json(['status', m.dir])).pid, pid);
  t.equal(await file.readFile('utf8'), 'notes');
  t.equal(await readFile(m.path('slow/file'), 'utf8'), 'slow');
});

t.test('doctor warns of a prefix with nothing under it', async (t) => {
  const mistyped = await mount(t, bucket, {}, { prefix: 'modles/' });
  t.match(await efcCli(['doctor', mistyped.dir]), { code: 0, stdout: /WARN +Bucket +nothing is under .*modles/ });
});

t.test('doctor passes a healthy mount, and names the cure for a refusing bucket and a lost peer', async (t) => {
  const { code, stdout } = await efcCli(['doctor', m.dir]);
  t.equal(code, 0, stdout);
  for (const check of ['FUSE device', 'Credentials', 'Bucket', 'Peers', 'Memory tier']) {
    t.match(stdout, new RegExp(`ok +${check}`));
  }
  await peer.stop();
  t.match(await efcCli(['evict', m.path('models')]), { code: 1, stderr: /1 node did not answer/ });
  await bucket.configure({ credentials: [] });
  const sick = await efcCli(['doctor', '--json', m.dir]);
  t.equal(sick.code, 1);
  t.match(
    JSON.parse(sick.stdout).mounts[0].findings.filter(({ level }) => level === 'fail'),
    [
      { check: 'Bucket', detail: /InvalidAccessKeyId/, cure: /credentials/ },
      { check: 'Peer', cure: /P2P port/ },
    ],
  );
});

t.test('doctor warns on a node that is off the rootlist', async (t) => {
  const isWarned = async () => /WARN +Rootlist +this node is not in it/.test((await efcCli(['doctor', m.dir])).stdout);
  t.notOk(await isWarned());
  await list([peer]);
  t.ok(await eventually(isWarned));
});

t.test('with no mount and no /dev/fuse, doctor says what to do and status exits 3', async (t) => {
  const onBareHost = (command) => inPrivateMounts('mount -t tmpfs none /dev; exec "$@"', [EFC_CLI, command]);
  t.match(await onBareHost('doctor'), { code: 1, stdout: /FAIL +FUSE device.*modprobe fuse.*has no mounts/s });
  t.match(await onBareHost('status'), { code: 3, stderr: /has no mounts/ });
});
