import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname } from 'node:path';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { eventually, PACKAGE_ROOT, run, seededBytes, tempDir } from '../support/index.ts';

const DEMO = `${PACKAGE_ROOT}/dist/demo/main.js`;

t.test('--dir --keep serves a directory on three nodes until Ctrl-C, and then leaves nothing', async (t) => {
  const home = tempDir(t);
  mkdirSync(`${home}/my files/deep`, { recursive: true });
  writeFileSync(`${home}/my files/note.txt`, 'hello');
  writeFileSync(`${home}/my files/deep/data 1.bin`, seededBytes(1, 24 * MiB));
  const args = ['-i', `INIT_CWD=${home}`, process.execPath, DEMO, '--dir', 'my files', '--keep'];
  const demo = spawn('/usr/bin/env', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const closed = once(demo, 'close');
  t.teardown(() => demo.kill() && closed);
  let output = '';
  demo.stdout.on('data', (text) => {
    output += text;
  });
  await eventually(() => output.includes('Ctrl-C') || demo.exitCode !== null, 120_000);
  t.match(output, 'Every byte verified. The nodes read 96 MiB; the bucket sent 24 MiB.');
  const mounts = [...output.matchAll(/is mounted at (.*)/g)].map((match) => match[1]);
  t.same(
    mounts.map((dir) => readFileSync(`${dir}/note.txt`, 'utf8')),
    ['hello', 'hello', 'hello'],
  );
  const commands = output.split('terminal:\n\n')[1].split('\n\n')[0];
  t.match(await run('sh', ['-ec', commands]), { code: 0, stdout: /tier_read_hit/ }, 'the printed commands work');
  demo.kill('SIGINT');
  t.same(await closed, [0, null]);
  t.notOk(existsSync(dirname(mounts[0])));
});

t.test('a directory that cannot be served gets one line with the cure', async (t) => {
  const empty = tempDir(t);
  const problems = { [`${empty}/none`]: /is not a directory/, [empty]: /has no file/, [tmpdir()]: /mounts under/ };
  for (const [dir, problem] of Object.entries(problems)) {
    const { code, stderr } = await run(process.execPath, [DEMO, '--dir', dir], { env: { TMPDIR: tmpdir() } });
    t.equal(code, 1);
    t.match(stderr, problem);
    t.match(stderr, /^.*Give --dir.*\n$/);
  }
});

t.test('root without the right to mount is told how to get it', async (t) => {
  const result = await run('setpriv', ['--bounding-set=-sys_admin', '--inh-caps=-sys_admin', process.execPath, DEMO]);
  t.match(result, { code: 1, stderr: /^Mounting needs CAP_SYS_ADMIN.*--cap-add SYS_ADMIN.*\n$/ });
});
