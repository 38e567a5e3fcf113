// `npm run test:package`: installs each package on this host, as root, uses it, upgrades it and removes it.
import { existsSync, globSync, lstatSync, readFileSync, readlinkSync } from 'node:fs';
import { open, readFile, rm, writeFile } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { PACKAGED_HOME } from '../../cli/system-links.ts';
import { readManifest } from '../../cli/this-package.ts';
import { planMount } from '../../demo/local-mount.ts';
import { COMMANDS, DOC_DIR, PAYLOAD_DIR, UNIT_DIR } from '../../packaging/stage.ts';
import {
  eventually,
  fileMatchesSeed,
  isRunning,
  PACKAGE_ROOT,
  run,
  runOrThrow,
  scratchOf,
  startBucket,
  tempDir,
} from '../support/index.ts';

const MODEL = { size: 20 * MiB, seed: 1 };
const { name, version } = readManifest();

function leftovers() {
  const paths = [PACKAGED_HOME, DOC_DIR, ...COMMANDS.map(({ path }) => path), ...globSync(`${UNIT_DIR}/efc-*`)];
  return paths.filter((path) => lstatSync(path, { throwIfNoEntry: false }));
}

function readmeCurlLines() {
  const blocks = readFileSync(`${PACKAGE_ROOT}/README.md`, 'utf8').match(/^```sh\n.*?^```/gms) ?? [];
  return blocks.flatMap((block) => block.split('\n')).filter((line) => /^curl .*127\.0\.0\.1:17871/.test(line));
}

async function status(dir) {
  return JSON.parse(await runOrThrow('efc-cli', ['status', '--json', dir]));
}

async function runReadme(t) {
  const lines = readmeCurlLines();
  t.ok(lines.length > 0, 'the README has curl lines');
  for (const line of lines) {
    const { code, stdout } = await run('sh', ['-c', `curl() { command curl --fail "$@"; }\n${line}`]);
    t.ok(code === 0 && stdout !== '' && !/"ErrorCode": ?[1-9]/.test(stdout), line, { stdout });
  }
}

async function refusesToReplace(t, install) {
  const helper = '/usr/sbin/mount.alinas';
  await writeFile(helper, 'theirs', { flag: 'wx' });
  const { code, stderr } = await run(...install);
  const content = await readFile(helper, 'utf8');
  await rm(helper);
  t.ok(code !== 0 && content === 'theirs' && /other software/.test(stderr), "another product's helper is left alone");
}

async function upgradeUnderReader(t, dir, install) {
  const releaseOf = (pid) => readlinkSync(`/proc/${pid}/exe`).replace(/\/node_modules\/.*/, '');
  const current = () => readlinkSync(`${PACKAGED_HOME}/current`);
  await using file = await open(`${dir}/models/notes.txt`);
  const [old, { pid }] = [current(), await status(dir)];
  await runOrThrow(...install);
  t.not(current(), old, 'an upgrade makes a new release');
  process.kill(pid, 'SIGKILL');
  await eventually(() => !isRunning(pid));
  t.equal(releaseOf((await status(dir)).pid), old, 'after a crash, the mount comes back on its own release');
  await runOrThrow('efc-cli', ['restart', dir]);
  t.equal(releaseOf((await status(dir)).pid), current(), 'restart moves it to the new one');
  t.equal(await file.readFile('utf8'), 'notes');
}

async function checkPackage(t, install, remove) {
  const bucket = await startBucket(t);
  await bucket.putAll({ 'models/model.safetensors': MODEL, 'models/notes.txt': 'notes' });
  const options = { g_server_Port: 17871, g_tier_DadiMemCacheCapacityMB: 64, g_tier_DadiDiskCacheCapacityMB: 64 };
  const { source, dir, args } = await planMount(scratchOf(t), bucket, options);
  scratchOf(t).defer(() => leftovers().length > 0 && run(...remove));

  await refusesToReplace(t, install);
  await runOrThrow(...install);
  t.notOk(existsSync(`${PAYLOAD_DIR}/node_modules/tap`), 'development dependencies are left out');
  t.match(await readFile(`${DOC_DIR}/third-party-licences`, 'utf8'), /==== koffi .*==== node-linux-/s);
  const units = ['efc-mount@data.service', 'efc-warmup@data.timer'];
  t.match(await run('systemd-analyze', ['verify', '--man=no', ...units]), { code: 0 });

  const fstab = `${tempDir(t)}/fstab`;
  await writeFile(fstab, `${source} ${dir} alinas ${args.at(-1)},_netdev,nofail 0 0\n`);
  for (const mountArgs of [
    ['-t', 'alinas', ...args],
    ['-a', '--fstab', fstab],
  ]) {
    await runOrThrow('mount', mountArgs);
    const { supervisor_pid } = await status(dir);
    scratchOf(t).expectExit(supervisor_pid);
    if (mountArgs[0] === '-t') await runReadme(t);
    else await upgradeUnderReader(t, dir, install);
    t.ok(await fileMatchesSeed(`${dir}/models/model.safetensors`, MODEL), `mount ${mountArgs[0]} reads right`);
    t.match(await run('mount', ['-o', 'remount', dir]), { code: 1, stderr: /efc-cli update/ });
    await runOrThrow('umount', [dir]);
    await eventually(() => !isRunning(supervisor_pid));
  }
  // Three nodes load the peer code and its dependencies, which one mount does not.
  t.match(await run('efc-cli', ['demo']), { code: 0 });
  await runOrThrow(...remove);
  t.same(leftovers(), [], 'removal leaves nothing');
}

if (process.getuid() !== 0) throw new Error('This test installs packages, so run it as root.');
if (leftovers().length > 0) throw new Error(`This test would replace ${leftovers().join(', ')}. Uninstall first.`);
t.setTimeout(600_000);

t.test('.deb', { timeout: 300_000 }, (t) => {
  const [file] = globSync(`${PACKAGE_ROOT}/build/${name}_${version}_*.deb`);
  return checkPackage(t, ['dpkg', ['--install', file]], ['dpkg', ['--purge', name]]);
});

t.test('.rpm', { timeout: 300_000 }, (t) => {
  const [file] = globSync(`${PACKAGE_ROOT}/build/${name}-${version}-*.rpm`);
  // This host's libraries are not in an rpm database, so the package gets an empty one and no dependency check.
  const rpm = (...args) => ['rpm', ['--dbpath', database, '--nodeps', ...args]];
  const database = tempDir(t);
  return checkPackage(t, rpm('--upgrade', '--replacepkgs', file), rpm('--erase', name));
});
