// `npm run test:npm`: installs the last commit from a tarball and from a git URL, with the system's own Node and npm.
import { readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { planMount } from '../../demo/local-mount.ts';
import { PACKAGE_ROOT, runOrThrow, scratchOf, startBucket, tempDir } from '../support/index.ts';

const TIMEOUT_MS = 600_000;
/** Keeps the user's registry and proxy settings, but not the Node 24 and the settings that `npm run` adds. */
const env = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(npm_|NODE$|NODE_OPTIONS)/.test(name))),
  PATH: process.env.PATH.replace(/[^:]*node_modules[^:]*:/g, ''),
};
const npm = (cwd, ...args) => runOrThrow('npm', args, { cwd, env, timeoutMs: TIMEOUT_MS });

t.setTimeout(4 * TIMEOUT_MS);
const hostNode = (await runOrThrow('node', ['--version'], { env })).trim();
const bucket = await startBucket(t);
await bucket.put('hello', 'hello');
const clone = tempDir(t);
await runOrThrow('git', ['clone', '--quiet', PACKAGE_ROOT, clone]);
await npm(clone, 'ci');
const tarball = `${clone}/${(await npm(clone, 'pack', '--silent')).trim()}`;

async function checkCommands(t, bin) {
  const bare = { cwd: '/', env: { PATH: '' } };
  const { dir, args } = await planMount(scratchOf(t), bucket, { g_tier_DadiDiskCacheCapacityMB: 16 });
  await runOrThrow(`${bin}/mount.alinas`, args, bare);
  const status = JSON.parse(await runOrThrow(`${bin}/aliyun-alinas-efc-cli`, ['status', '--json', dir], bare));
  scratchOf(t).expectExit(status.supervisor_pid);
  t.match(await runOrThrow(`${bin}/efc-cli`, ['warmup', dir], bare), /completed/);
  t.equal(await readFile(`${dir}/hello`, 'utf8'), 'hello');
}

for (const [kind, spec] of Object.entries({ tarball, git: `git+file://${clone}` })) {
  t.test(`${kind}, global, with Node ${hostNode}`, { timeout: TIMEOUT_MS }, async (t) => {
    const prefix = tempDir(t);
    await npm(prefix, 'install', '--global', '--prefix', prefix, spec);
    await checkCommands(t, `${prefix}/bin`);
  });

  t.test(`${kind}, in a project, with Node ${hostNode}`, { timeout: TIMEOUT_MS }, async (t) => {
    const project = tempDir(t);
    await writeFile(`${project}/package.json`, '{}');
    await npm(project, 'install', spec);
    await checkCommands(t, `${project}/node_modules/.bin`);
  });
}
