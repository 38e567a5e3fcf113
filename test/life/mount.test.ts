import { execFile } from 'node:child_process';
import { chmod, mkdir, readdir, readFile, symlink, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { promisify } from 'node:util';
import t from 'tap';
import { liveAgents } from '../../agent/supervisor/agent-home.ts';
import { planMount } from '../../demo/local-mount.ts';
import { readProc } from '../../demo/processes.ts';
import {
  fileMatchesSeed,
  freePort,
  MOUNT_HELPER,
  mount,
  mountsUnder,
  PACKAGE_ROOT,
  run,
  scratchOf,
  startBucket,
  tempDir,
  tryMount,
} from '../support/index.ts';
import { inPrivateMounts } from '../support/private-mounts.ts';
import { client, SMALL, stateOf, untilGone } from './support.ts';

const NOBODY = 65534;
const TIERS = { g_tier_DadiMemCacheCapacityMB: 16, g_tier_DadiDiskCacheCapacityMB: 16 };

const bucket = await startBucket(t);
await bucket.putAll({ small: SMALL, 'd/hello': 'hello' });
t.jobs = 3;

t.test('an fstab line mounts with an empty environment and a bucket that answers 5 s late', async (t) => {
  const late = await startBucket(t);
  await late.put('hello', 'hello');
  await late.fault({ operation: 'list', delayMs: 5000, count: 4 });
  const { source, dir, args } = await planMount(scratchOf(t), late);
  const etc = tempDir(t);
  await writeFile(`${etc}/fstab`, `${source} ${dir} alinas defaults,_netdev,nofail,x-systemd.after=a,${args[3]} 0 0\n`);
  await symlink(MOUNT_HELPER, `${etc}/mount.alinas`);
  const script = `mount -t overlay overlay -o "lowerdir=$1:/sbin" /sbin
    trap 'umount "$2"' EXIT
    for time in first second; do env -i /bin/mount -a -T "$1/fstab"; done
    cat "$2/hello"; grep -c " $2 " /proc/mounts`;
  t.same(await inPrivateMounts(script, [etc, dir]), { code: 0, stdout: 'hello1\n', stderr: '' });
});

t.test('with no cache options, at an odd path behind a link', async (t) => {
  const parent = tempDir(t);
  const dir = `${parent}/a b,\\c\n${'é'.repeat(100)}`;
  await mkdir(dir);
  await symlink(dir, `${parent}/link`);
  const passwd = `${parent}/passwd`;
  await writeFile(passwd, `${bucket.credential.id}:${bucket.credential.secret}`);
  await chmod(passwd, 0o644);
  const options = { passwd_file: passwd, g_server_Port: undefined, rw: '', noexec: '', bindtag: 'x', cpus: 0 };
  const { code, stderr, args } = await tryMount(t, bucket, options, { dir: `${parent}/link/` });
  t.equal(code, 0);
  t.match(
    stderr.trim().split('\n'),
    { length: 2, 0: /warning: .*bindtag/, 1: /warning: .*chmod/ },
    'each warning once',
  );
  t.ok(await fileMatchesSeed(`${dir}/small`, SMALL));

  const line = readProc('self/mounts')
    .split('\n')
    .find((entry) => entry.includes(parent));
  t.match(
    line,
    /^\S+aliyuncs.com:\/ \S+ fuse.aliyun-alinas-efc ro,nosuid,nodev,noexec,.*default_permissions,allow_other/,
  );
  const asNobody = await promisify(execFile)('cat', [`${dir}/d/hello`], { uid: NOBODY, gid: NOBODY, cwd: '/' });
  t.equal(asNobody.stdout, 'hello', 'an ordinary user reads it');

  const found = await client.findMount(`${parent}/link/d/../d/not-there`);
  scratchOf(t).expectExit(found.supervisorPid);
  t.has(found, { mountPoint: dir, relativePath: 'd/not-there' });
  t.equal((await client.listMounts()).filter(({ mountPoint }) => mountPoint === dir).length, 1);
  await t.rejects(client.findMount(parent), /not on an EFC mount/);
  t.equal(await readFile(`/sys/class/bdi/${found.device}/read_ahead_kb`, 'utf8'), '1024\n');
  const [server] = readProc(`${found.supervisorPid}/task/${found.supervisorPid}/children`).split(' ');
  t.same(
    [found.supervisorPid, server].map((pid) => readProc(`${pid}/comm`).trim()),
    ['efc-supervisor', 'efc-server'],
  );
  for (const thread of await readdir(`/proc/${server}/task`)) {
    if (!/Cpus_allowed_list:\s0\n/.test(readProc(`${server}/task/${thread}/status`)))
      t.fail(`thread ${thread} is free`);
  }
  t.match(await run(MOUNT_HELPER, args), { code: 32, stderr: /already mounted/ });
});

t.test('one node with both tiers: umount frees it, and a mount at once is warm', async (t) => {
  const own = await startBucket(t);
  await own.put('small', SMALL);
  const m = await mount(t, own, { ...TIERS, g_tier_DadiIsDistributed: false });
  t.ok(await fileMatchesSeed(m.path('small'), SMALL));
  const [pids, state] = [m.pids(), await stateOf(m.dir)];
  await own.resetCounts();
  await m.unmount();
  await m.mount();
  t.ok(await fileMatchesSeed(m.path('small'), SMALL));
  t.equal((await own.counts()).get, 0);
  await untilGone(pids, 10_000);
  t.ok(state.isGone());
});

t.test('a cluster member, and a role 2 node that reads through it', async (t) => {
  const port = await freePort();
  const g_tier_DadiAddr = `${tempDir(t)}/rootlist`;
  await writeFile(g_tier_DadiAddr, `1:127.0.0.1:${port}\n`);
  const member = await mount(t, bucket, { ...TIERS, g_tier_DadiAddr, g_tier_DadiP2PPort: port });
  const user = await mount(t, bucket, { g_tier_DadiAddr, g_tier_DadiRootClientType: 2 });
  t.ok(await fileMatchesSeed(user.path('small'), SMALL));
  const taken = `g_tier_DadiRootClientType=1,g_tier_DadiDiskCachePath=${member.options.g_tier_DadiDiskCachePath}`;
  await t.rejects(client.update(user.dir, [taken]), /cache directory of the mount at/);
  t.ok((await member.get('/v1/tier')).tier_root_read_source_bytes >= SMALL.size);
});

async function mountAsUser(t, whenLoggedIn) {
  const home = tempDir(t);
  await writeFile(`${home}/passwd`, `${bucket.credential.id}:${bucket.credential.secret}`, { mode: 0o600 });
  const { args } = await planMount(scratchOf(t), bucket, { passwd_file: `${home}/passwd` }, { dir: `${home}/mnt` });
  // The user gets a device node, a session directory, a /tmp and a view of the package that exist in this namespace alone.
  const script = `home=$1 package=$2 when=$3; shift 3
    mkdir "$home/mnt" "$home/dev" "$home/package"; chown -R ${NOBODY} "$home"
    mount -t tmpfs tmpfs "$home/dev"; mknod -m 666 "$home/dev/fuse" c 10 229; mount --bind "$home/dev/fuse" /dev/fuse
    mount -t tmpfs tmpfs "$home/package"; cd "$home/package"; cp "$package/package.json" .
    for part in bin dist node_modules; do mkdir $part; mount --bind "$package/$part" $part; done
    mount -t tmpfs tmpfs /run; mount --rbind -m "$home" /run/home
    mount -t tmpfs tmpfs /tmp; mount --rbind -m /run/home "$home"; cd "$home/package"
    log_in='install -d -o ${NOBODY} /run/user/${NOBODY}'; [ $when = after ] || $log_in
    user='setpriv --reuid=${NOBODY} --regid=${NOBODY} --clear-groups'
    $user bin/mount.alinas "$@"
    trap '$user fusermount3 -u "$home/mnt"' EXIT
    $log_in
    $user stat -c %u "$home/mnt/d/hello"
    $user bin/efc-cli restart "$home/mnt" >/dev/null
    rm "$(readlink $(dirname $(find /run/user /tmp/efc-agent-* -name agent.json 2>/dev/null))/tmpfs)"/mount-1/nodes
    $user bin/efc-cli restart "$home/mnt" 2>&1 | grep -o 'was deleted'
    $user cat "$home/mnt/d/hello"`;
  t.same(await inPrivateMounts(script, [home, PACKAGE_ROOT, whenLoggedIn, ...args]), {
    code: 0,
    stdout: `${NOBODY}\nwas deleted\nhello`,
    stderr: '',
  });
}

t.test('an ordinary user mounts through fusermount3', (t) => mountAsUser(t, 'before'));
t.test('a mount that was made outside a session is found after a login', (t) => mountAsUser(t, 'after'));

t.test('a refusal is one line with the cause and the cure, and leaves nothing behind', async (t) => {
  const named = await startBucket(t, { name: `refusing-${process.pid}` });
  const files = tempDir(t);
  await writeFile(`${files}/wrong`, `${named.credential.id}:not-the-secret`, { mode: 0o600 });
  const taken = await freePort();
  const listener = createServer().listen(taken, '127.0.0.1').unref();
  t.teardown(() => listener.close());
  const empty = tempDir(t);
  const cases = [
    [1, /Did you mean g_server_Port/, named, { g_server_Prot: 1 }, {}],
    [32, /does not exist.*mkdir/, named, {}, { dir: `${files}/missing` }],
    [32, /not empty.*Choose/, named, {}, { dir: files }],
    [32, /not a directory/, named, {}, { dir: `${files}/wrong` }],
    [32, /inside the mount point/, named, { ...TIERS, g_tier_DadiDiskCachePath: `${empty}/c` }, { dir: empty }],
    [32, /cpus=8000.*lscpu/, named, { cpus: 8000 }, {}],
    [32, new RegExp(`${taken}.*g_server_Port`), named, { g_server_Port: taken }, {}],
    [32, /^(?!.*not-the-secret).*SignatureDoesNotMatch/, named, { passwd_file: `${files}/wrong` }, {}],
    [32, /NoSuchBucket/, { ...named, name: `${named.name}-not` }, {}, {}],
    [32, /region/, named, { region: 'cn-elsewhere' }, {}],
  ] as const;
  for (const [code, cause, target, options, settings] of cases) {
    const result = await tryMount(t, target, options, settings);
    t.match(result, { code, stderr: cause }, String(cause));
    t.match(result.stderr, /^mount.alinas: [^\n]+\n$/);
    t.same(mountsUnder(result.dir), []);
  }
  const { args } = await planMount(scratchOf(t), named);
  const noDevice = await inPrivateMounts('mount -t tmpfs tmpfs /dev; exec "$@"', [MOUNT_HELPER, ...args]);
  t.match(noDevice, { code: 32, stderr: /^[^\n]*\/dev\/fuse.*modprobe fuse[^\n]*\n$/ });
  t.same(await run(MOUNT_HELPER, [...args, '-fn']), { code: 0, stdout: '', stderr: '' }, '-f only checks');
  const huge = await run(MOUNT_HELPER, [...args, '-f', '-o', 'g_tier_DadiMemCacheCapacityMB=1000000000']);
  t.match(huge, { code: 0, stderr: /warning: .*\/dev\/shm holds/ });
  t.match(await run(MOUNT_HELPER, []), { code: 1, stderr: /Usage/ });
  t.notOk(liveAgents().some(({ record }) => record.logFile.includes(named.name)));
  t.same(
    (await readdir('/var/log/efc-agent')).filter((name) => name.startsWith(named.name)),
    [],
  );
});
