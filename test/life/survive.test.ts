import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open, readFile, rename, rm, statfs, writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { planMount } from '../../demo/local-mount.ts';
import { childrenOf } from '../../demo/processes.ts';
import {
  efcCli,
  eventually,
  fileMatchesSeed,
  killServer,
  MOUNT_HELPER,
  mount,
  mountsUnder,
  run,
  runOrThrow,
  scratchOf,
  startBucket,
  tempDir,
} from '../support/index.ts';
import { listenForReady } from '../support/notify-socket.ts';
import { client, copyRelease, SMALL, stateOf, untilGone } from './support.ts';

/** More than the first file of the node journal holds. */
const MANY_NAMES = 3000;

t.jobs = 3;

async function filledBucket(t: Parameters<typeof startBucket>[0]) {
  const bucket = await startBucket(t);
  await bucket.putAll({ small: SMALL, hello: 'hello', stuck: SMALL });
  return bucket;
}

/** Starts a read that the bucket never answers, and returns once it is in flight. */
async function startStuckRead(bucket: Awaited<ReturnType<typeof startBucket>>, path: string) {
  await bucket.fault({ operation: 'get', key: 'stuck', stall: true, afterBytes: 0 });
  await bucket.resetCounts();
  const result = run('dd', [`if=${path}`, 'bs=4096', 'count=1', 'iflag=direct']);
  await eventually(async () => (await bucket.counts()).get > 0);
  return { result };
}

t.test('a frozen server is replaced, and the memory tier stays warm', async (t) => {
  const bucket = await filledBucket(t);
  const m = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 16 });
  t.ok(await fileMatchesSeed(m.path('small'), SMALL));
  // The index is written in batches, a moment after the data.
  await sleep(2000);
  const { pid, log_file } = await m.get('/v1/status');
  await bucket.resetCounts();
  process.kill(pid, 'SIGSTOP');
  await statfs(m.dir);
  await runOrThrow('dd', [`if=${m.path('small')}`, 'of=/dev/null', 'bs=1M', 'iflag=direct']);
  t.equal((await bucket.counts()).get, 0);
  t.not((await m.get('/v1/status')).pid, pid);
  const entries = (await readFile(log_file, 'utf8')).trim().split('\n');
  t.ok(entries.some((line) => /serving process hung/.test(JSON.parse(line).msg)));
});

t.test('a server whose worker threads are stuck is replaced, and the read goes on', async (t) => {
  const m = await mount(t, await filledBucket(t));
  t.equal(await readFile(m.path('hello'), 'utf8'), 'hello');
  const { pid, log_file } = await m.get('/v1/status');
  const freezer = spawn('python3', [`${import.meta.dirname}/freeze-threads.py`, pid, 'WorkerThread']);
  t.teardown(() => freezer.kill());
  t.ok(Number((await once(freezer.stdout, 'data'))[0]) > 0);
  const reading = fileMatchesSeed(m.path('small'), SMALL);
  t.equal(await Promise.race([reading, sleep(40_000, 'it hangs', { ref: false })]), true);
  t.not((await m.get('/v1/status')).pid, pid);
  t.match(await readFile(log_file, 'utf8'), 'A worker thread does not answer');
});

t.test('while no server can start, reads fail; when one can, they work again', async (t) => {
  const bucket = await filledBucket(t);
  const m = await mount(t, bucket, {}, { env: { EFC_OUTAGE_SECONDS: '1' } });
  const release = await copyRelease(t);
  await runOrThrow(`${release}/bin/efc-cli`, ['restart', m.dir]);
  const code = `${release}/dist/bundle/server-main.js`;
  const inFlight = await startStuckRead(bucket, m.path('stuck'));
  await rename(code, `${code}.away`);
  const { pid, log_file } = await m.get('/v1/status');
  process.kill(pid, 'SIGKILL');
  t.match(await inFlight.result, { code: 1, stdout: /^$/ }, 'the read in flight ends');
  await t.rejects(readFile(m.path('hello')), { code: 'EIO' });
  t.match(await efcCli(['status', m.dir]), { code: 3, stderr: log_file }, 'status names the log');
  await rename(`${code}.away`, code);
  t.equal(await eventually(() => readFile(m.path('hello'), 'utf8')), 'hello');
});

t.test('a restart goes on with the last good credentials while their file is broken', async (t) => {
  const bucket = await filledBucket(t);
  const m = await mount(t, bucket, { log_level: 'trace' });
  const passwd = String(m.options.passwd_file);
  const state = await stateOf(m.dir);
  const { log_file } = await m.get('/v1/status');
  const problem = async () => (await m.get('/v1/status')).credentials.problem;
  async function readAfterKill() {
    const server = m.pids()[1] as number;
    process.kill(server, 'SIGKILL');
    await untilGone([server]);
    return readFile(m.path('hello'), 'utf8');
  }
  const rotated = { id: 'rotated', secret: 'rotated-secret' };
  await writeFile(passwd, `${rotated.id}:${rotated.secret}`);
  await bucket.configure({ credentials: [rotated] });
  t.equal(await readFile(m.path('hello'), 'utf8'), 'hello');

  await rm(passwd);
  for (const time of ['first', 'second']) t.equal(await readAfterKill(), 'hello', `missing, the ${time} time`);
  t.match(await problem(), /Cannot read the credential file/);
  await t.rejects(client.restart(m.dir), /credential file.*keeps its previous version/, 'a planned one still checks');

  await writeFile(passwd, `${rotated.id}:half`, { mode: 0o600 });
  t.equal(await readAfterKill(), 'hello', 'half written');
  await writeFile(passwd, `${rotated.id}:${rotated.secret}`);
  await eventually(async () => (await problem()) === undefined);
  t.has(await run('grep', ['-r', rotated.secret, log_file, state.home, state.tmpfs]), { code: 1 }, 'in no file');
});

t.test('a slow read outlasts repeated kills, with more patience than a timer holds', async (t) => {
  const bucket = await filledBucket(t);
  const m = await mount(t, bucket, {}, { env: { EFC_OUTAGE_SECONDS: '999999999' } });
  const inFlight = await startStuckRead(bucket, m.path('stuck'));
  // One more than the crashes after which a request is taken for their cause.
  for (let kill = 0; kill < 6; kill++) {
    const server = m.pids()[1] as number;
    process.kill(server, 'SIGKILL');
    await untilGone([server]);
    await statfs(m.dir);
  }
  await bucket.clearFaults();
  t.equal((await inFlight.result).code, 0);
});

t.test('open files keep their bytes through a cleaning of /dev/shm and /run, and a crash', async (t) => {
  const bucket = await filledBucket(t);
  await bucket.putBulk({ prefix: 'many/', count: MANY_NAMES, size: 1 });
  const m = await mount(t, bucket, { trybind: 'no' });
  const { home, tmpfs, isGone } = await stateOf(m.dir);
  {
    await using held = await open(m.path('hello'));
    await runOrThrow('find', [tmpfs, '-type', 'f', '-delete']);
    await rm(home, { recursive: true });
    await killServer(m);
    await runOrThrow('ls', ['-l', m.path('many')]);
    t.equal(await held.readFile('utf8'), 'hello');
  }
  await m.stop();
  t.ok(isGone());
});

t.test('killed processes', async (t) => {
  const bucket = await filledBucket(t);
  await bucket.putBulk({ prefix: 'many/', count: MANY_NAMES, size: 1 });
  const m = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 16 });
  const [first, firstState] = [m.pids(), await stateOf(m.dir)];
  for (const pid of first) process.kill(pid, 'SIGKILL');
  await untilGone(first);
  await t.rejects(statfs(m.dir), { code: 'ENOTCONN' });
  await t.rejects(client.findMount(m.dir), /Mount it again/);
  // As on a starved machine, the process that looks at the dead mount takes long to start.
  const slowStart = `${tempDir(t)}/slow-start.cjs`;
  await writeFile(slowStart, "if (process.execArgv[0] === '-e') require('child_process').execSync('/bin/sleep 5.5');");
  m.plan.env.NODE_OPTIONS = `--require=${slowStart}`;
  await m.mount();
  t.same(mountsUnder(m.dir), [m.dir], 'the next mount clears the dead one');
  t.ok(firstState.isGone(), 'and its state');

  const [second, secondState] = [m.pids(), await stateOf(m.dir)];
  process.kill(second[0] as number, 'SIGKILL');
  await untilGone(second.slice(0, 1));
  t.ok(await fileMatchesSeed(m.path('small'), SMALL), 'without its supervisor the server goes on');
  t.has(await run('ls', ['-l', m.path('many')]), { code: 0 }, 'and can still grow its state');
  await t.rejects(client.restart(m.dir), /supervisor .* has ended/);
  await m.unmount();
  await untilGone(second, 10_000);
  t.ok(secondState.isGone(), 'and clears up after itself');
});

t.test('SIGTERM during a read', async (t) => {
  const bucket = await filledBucket(t);
  const { dir, args } = await planMount(scratchOf(t), bucket, { foreground: '' });
  const { NOTIFY_SOCKET, exited: heardReady } = await listenForReady(t);
  const helper = spawn(MOUNT_HELPER, args, { env: { NOTIFY_SOCKET }, stdio: 'ignore' });
  const exited = once(helper, 'exit');
  t.same(await heardReady, [0, null], 'systemd-notify reports that the mount is ready');
  t.equal(await readFile(`${dir}/hello`, 'utf8'), 'hello', 'ready means readable');

  const bound = tempDir(t);
  await runOrThrow('mount', ['--bind', dir, bound]);
  const state = await stateOf(dir);
  const inFlight = await startStuckRead(bucket, `${dir}/stuck`);
  const pids = [helper.pid as number, ...childrenOf(helper.pid as number)];
  helper.kill('SIGTERM');
  await untilGone(pids, 10_000);
  t.same(await exited, [0, null]);
  t.equal((await inFlight.result).code, 1);
  t.same([...mountsUnder(dir), ...mountsUnder(bound)], []);
  t.ok(state.isGone());

  const again = await mount(t, bucket, {}, { dir });
  const background = again.pids();
  const { log_file } = await again.get('/v1/status');
  process.kill(background[1] as number, 'SIGTERM');
  await untilGone(background, 10_000);
  t.same(mountsUnder(dir), [], 'sent to the serving process, it does the same');
  t.match(await readFile(log_file, 'utf8'), 'A signal is ending the agent');
});

t.test('a mount that is interrupted leaves no process', async (t) => {
  const bucket = await filledBucket(t);
  await bucket.fault({ operation: 'list', stall: true, afterBytes: 0, delayMs: 20_000 });
  const { dir, args } = await planMount(scratchOf(t), bucket);
  const helper = spawn(MOUNT_HELPER, args, { env: {}, stdio: 'ignore' });
  const pids = await eventually(() => {
    const family = childrenOf(helper.pid as number).flatMap((pid) => [pid, ...childrenOf(pid)]);
    return family.length === 2 ? family : undefined;
  });
  helper.kill('SIGKILL');
  await untilGone(pids, 10_000);
  t.same(mountsUnder(dir), []);
});
