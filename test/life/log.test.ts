import { readdir, readFile, stat } from 'node:fs/promises';
import t from 'tap';
import { createLog } from '../../agent/supervisor/log.ts';
import { LogFile } from '../../agent/supervisor/log-file.ts';
import { tempDir } from '../support/index.ts';

t.test('a log keeps two files of bounded size, and passes warnings on', async (t) => {
  const dir = tempDir(t);
  const file = new LogFile(`${dir}/log`, 1000);
  const warnings: string[] = [];
  const log = createLog('test', 'info', file, (text) => warnings.push(text));
  for (let line = 0; line < 100; line++) {
    log.info(`line\n${line}`);
    await file.flushed();
  }
  log.warn('look');
  log.warn({ reason: 'why' }, 'look');
  log.error({ err: new Error('how') }, 'look');
  await file.flushed();
  t.same(warnings, ['look', 'look (why)', 'look (how)']);
  t.same(
    (await readdir(dir)).filter((name) => name !== 'log'),
    ['log.1'],
  );
  t.ok((await stat(`${dir}/log.1`)).size < 1200);
  const [first = ''] = (await readFile(`${dir}/log.1`, 'utf8')).split('\n');
  t.match(JSON.parse(first), { level: 'info', pid: process.pid, msg: /^line\n\d\d$/ });
});

t.test('lines that the disk cannot keep up with are counted and dropped', async (t) => {
  const path = `${tempDir(t)}/log`;
  const file = new LogFile(path);
  for (let line = 0; line < 3000; line++) file.write(`${'x'.repeat(1023)}\n`);
  await file.flushed();
  const lines = (await readFile(path, 'utf8')).trim().split('\n');
  const { dropped } = JSON.parse(lines.pop() ?? '');
  t.ok(dropped > 1000);
  t.equal(lines.length + dropped, 3000);
});
