import { readdir, readFile, stat, writeFile } from 'node:fs/promises';
import t from 'tap';
import { freePort, mount, runOrThrow, startBucket, tempDir, tryMount } from '../support/index.ts';
import { client, stateOf, untilGone } from './support.ts';

t.test('mounts of one bucket share an agent', async (t) => {
  const bucket = await startBucket(t);
  await bucket.putAll({ 'team/a/sub/x': 'in a', 'team/b/x': 'in b', 'other/x': 'private' });
  const team = { id: 'team', secret: 'team-secret', prefix: 'team/' };
  await bucket.configure({ credentials: [bucket.credential, team] });
  const passwd_file = `${tempDir(t)}/passwd`;
  await writeFile(passwd_file, `${team.id}:${team.secret}`, { mode: 0o600 });
  const options = { passwd_file, g_server_Port: await freePort(), g_tier_DadiMemCacheCapacityMB: 16 };

  const [a, b, both] = await Promise.all([
    mount(t, bucket, options, { prefix: 'team/a' }),
    mount(t, bucket, { ...options, uid: 7, umask: '027' }, { prefix: 'team/b' }),
    mount(t, bucket, options, { prefix: 'team' }),
  ]);
  t.equal((await a.get('/v1/status')).mount_points.length, 3, 'even when they start together');
  t.same([await readdir(a.dir), await readdir(both.dir)], [['sub'], ['a', 'b']]);
  t.has(await stat(b.path('x')), { uid: 7, mode: 0o100750 }, 'each keeps its own per-mount options');

  const bound = tempDir(t);
  await runOrThrow('mount', ['--bind', a.path('sub'), bound]);
  t.has(await client.findMount(`${bound}/x`), { mountPoint: a.dir, prefix: 'team/a/', relativePath: 'sub/x' });
  await runOrThrow('umount', [bound]);

  const mistyped = await tryMount(t, bucket, options, { prefix: 'team/typo' });
  t.match(mistyped, { code: 0, stderr: /warning: Nothing is under team\/typo\// });
  await runOrThrow('umount', [mistyped.dir]);
  t.match(await tryMount(t, bucket, options, { prefix: 'other' }), { code: 32, stderr: /AccessDenied/ });
  const { passwd_file: _, ...otherCredentials } = options;
  t.match(await tryMount(t, bucket, otherCredentials), { code: 32, stderr: /cannot share because of passwd_file/ });
  await t.rejects(client.update(a.dir, ['passwd_file=/other']), /other mounts share this agent/);
  t.match(await client.update(a.dir, ['g_tier_DadiMemCacheCapacityMB=8']), { warnings: [new RegExp(b.dir)] });

  process.kill((await a.get('/v1/status')).pid, 'SIGKILL');
  t.same([await readFile(a.path('sub/x'), 'utf8'), await readFile(b.path('x'), 'utf8')], ['in a', 'in b']);

  const state = await stateOf(a.dir);
  for (const path of [state.home, state.tmpfs]) t.equal((await stat(path)).mode & 0o777, 0o700);
  const pids = a.pids();
  await a.unmount();
  await both.unmount();
  t.equal(await readFile(b.path('x'), 'utf8'), 'in b', 'the agent stays for the last mount');
  t.same(b.pids(), pids);
  await b.unmount();
  await untilGone(pids, 10_000);
  t.ok(state.isGone(), 'and goes with it');
});
