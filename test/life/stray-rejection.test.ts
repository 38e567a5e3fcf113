import { readFile, stat, writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { eventually, fileMatchesSeed, mount, runOrThrow, startBucket } from '../support/index.ts';
import { copyRelease, SMALL } from './support.ts';

t.jobs = 2;

const FETCH = 'await new FetchRun(';

/** Mounts with a bug that strikes once, as the first fetch begins. Nobody awaits a fetch but through its blocks. */
async function mountWithBug(t, bug: string) {
  const bucket = await startBucket(t);
  await bucket.putAll({ small: SMALL });
  const m = await mount(t, bucket);
  const release = await copyRelease(t);
  const [server, struck] = [`${release}/dist/bundle/server-main.js`, JSON.stringify(`${release}/struck`)];
  const planted = `if (!require('fs').existsSync(${struck})) { require('fs').mkdirSync(${struck}); ${bug}; }`;
  await writeFile(server, (await readFile(server, 'utf8')).replace(FETCH, `${planted} ${FETCH}`));
  await runOrThrow(`${release}/bin/efc-cli`, ['restart', m.dir]);
  const { pid, log_file } = await m.get('/v1/status');
  return { m, bucket, pid, log_file };
}

t.test('a read whose fetch a bug has abandoned is answered by the next server', async (t) => {
  const { m, pid, log_file } = await mountWithBug(t, "throw new Error('planted')");
  const reading = fileMatchesSeed(m.path('small'), SMALL);
  t.equal(await Promise.race([reading, sleep(40_000, 'it hangs', { ref: false })]), true);
  t.not((await m.get('/v1/status')).pid, pid);
  t.match(await readFile(log_file, 'utf8'), /Unhandled rejection: planted.*A request has waited for 10 s/s);
});

t.test('a harmless stray rejection costs no restart, though requests are waiting at every moment', async (t) => {
  const { m, bucket, pid, log_file } = await mountWithBug(t, "Promise.reject(new Error('planted'))");
  t.ok(await fileMatchesSeed(m.path('small'), SMALL));
  await eventually(async () => (await readFile(log_file, 'utf8')).includes('Unhandled rejection: planted'));
  await bucket.configure({ latencyMs: 1000 });
  for (let second = 0; second < 12; second++) await t.rejects(stat(m.path(`absent-${second}`)), { code: 'ENOENT' });
  t.equal((await m.get('/v1/status')).pid, pid);
});
