import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { GiB, MiB } from '../../agent/units.ts';
import { outcome, text } from '../namespace/support.ts';
import { eventually, fileMatchesSeed, mount, run, runOrThrow, startBucket, tempDir } from '../support/index.ts';

const bucket = await startBucket(t, { denyStat: true });
await bucket.putAll({ file: 'content', 'dir/x': 'x', huge: { size: 5 * GiB, seed: 1 } });
const m = await mount(t, bucket, { uid: 1234, gid: 2345, umask: '027' });

t.afterEach(() => bucket.clearFaults());

t.test('every change gives EROFS, also after a remount as writable', async (t) => {
  const [file, fresh] = [m.path('file'), m.path('fresh')];
  const changes = {
    overwrite: () => fs.writeFile(file, ''),
    append: () => fs.appendFile(file, 'x'),
    update: () => fs.open(file, 'r+'),
    create: () => fs.writeFile(fresh, ''),
    truncate: () => fs.truncate(file),
    mkdir: () => fs.mkdir(fresh),
    rmdir: () => fs.rmdir(m.path('dir')),
    unlink: () => fs.unlink(file),
    rename: () => fs.rename(file, fresh),
    link: () => fs.link(file, fresh),
    symlink: () => fs.symlink('file', fresh),
    chmod: () => fs.chmod(file, 0o600),
    chown: () => fs.chown(file, 1, 1),
    utimes: () => fs.utimes(file, 1, 1),
  };
  for (const mode of ['rw', 'ro']) {
    await runOrThrow('mount', ['-i', '-o', `remount,${mode}`, m.dir]);
    for (const [name, change] of Object.entries(changes)) t.equal(await outcome(change()), 'EROFS', `${name}, ${mode}`);
  }
  t.equal(await text(file), 'content');
});

t.test('tools that try more than reading still work', async (t) => {
  const copy = `${tempDir(t)}/copy`;
  t.strictSame(await run('cp', ['-a', m.path('dir'), copy]), { code: 0, stdout: '', stderr: '' });
  t.equal(await text(`${copy}/x`), 'x');
  t.equal(await runOrThrow('flock', ['-s', m.path('file'), 'dd', `if=${m.path('file')}`, 'iflag=direct']), 'content');
  await bucket.put('script', '#!/bin/sh\necho ran\n');
  t.equal(await runOrThrow(m.path('script')), 'ran\n');
});

t.test("attributes are the object's, with the mount's owner and mode", async (t) => {
  await bucket.put('owned/file', 'x', { modifiedMs: 1_600_000_000_000 });
  const expected = { uid: 1234, gid: 2345, mode: 0o100750, size: 1, mtimeMs: 1_600_000_000_000 };
  t.match(await fs.stat(m.path('owned/file')), expected);
  await fs.chmod(dirname(m.dir), 0o755);
  const readAs = (id: number) =>
    run('setpriv', [`--reuid=${id}`, `--regid=${id}`, '--clear-groups', 'cat', m.path('owned/file')]);
  t.match(await readAs(1234), { code: 0, stdout: 'x' });
  t.match((await readAs(4321)).stderr, /Permission denied/);
});

t.test('df has a size without statistics, and uses them when it may', async (t) => {
  await bucket.fault({ operation: 'stat', hang: true });
  t.ok((await fs.statfs(m.dir)).blocks > 0);
  t.match(await runOrThrow('df', ['-h', m.dir]), / 1\.0P /);
  const open = await startBucket(t);
  await open.put('huge', { size: 5 * GiB, seed: 1 });
  const { dir } = await mount(t, open);
  const used = async () => fs.statfs(dir).then(({ blocks, bfree, bsize }) => (blocks - bfree) * bsize);
  t.equal(await eventually(used), 5 * GiB);
});

t.test('a caller that waits for the bucket can be interrupted', async (t) => {
  const content = { size: 3 * MiB, seed: 2 };
  await bucket.putAll({ stuck: content, 'stuck-name': 'x', 'stuck-dir/x': 'x' });
  await fs.stat(m.path('stuck-dir'));
  await bucket.fault({ operation: 'get', key: 'stuck', hang: true });
  await bucket.fault({ key: 'stuck-name', hang: true });
  await bucket.fault({ key: 'stuck-dir/', hang: true });
  const commands = [
    ['cat', m.path('stuck')],
    ['dd', `if=${m.path('stuck')}`, 'iflag=direct', 'bs=1M'],
    ['dd', `if=${m.path('stuck')}`, 'skip=2', 'bs=1M'],
    ['stat', m.path('stuck-name')],
    ['ls', m.path('stuck-dir')],
  ];
  const children = commands.map(([command, ...args]) => spawn(command, args, { stdio: 'ignore' }));
  const exits = Promise.all(children.map((child) => once(child, 'exit')));
  await sleep(1000);
  t.equal(await text(m.path('file')), 'content', 'others are served meanwhile');
  for (const child of children) child.kill('SIGINT');
  // Well before the 20 s after which the requests would fail by themselves.
  const signals = await Promise.race([exits, sleep(8000, [], { ref: false })]);
  t.strictSame(
    signals.map(([, signal]) => signal),
    commands.map(() => 'SIGINT'),
  );
  await bucket.clearFaults();
  t.ok(await fileMatchesSeed(m.path('stuck'), content));
});

t.test('harmless signals do not disturb a page fault that waits for the bucket', async (t) => {
  await bucket.put('mapped', Buffer.alloc(2 * MiB, 'M'));
  await bucket.fault({ operation: 'get', key: 'mapped', delayMs: 1500 });
  const reader = `${import.meta.dirname}/read-mapped.ts`;
  const child = spawn(process.execPath, [reader, m.path('mapped')], { env: {}, stdio: ['ignore', 'pipe', 'inherit'] });
  const output = child.stdout.toArray();
  const signals = setInterval(() => child.kill('SIGWINCH'), 50);
  const ending = await once(child, 'exit').finally(() => clearInterval(signals));
  t.strictSame(ending, [0, null]);
  t.equal((await output).join(''), 'M');
});
