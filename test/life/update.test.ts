import { writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import t from 'tap';
import { readProc } from '../../demo/processes.ts';
import { freePort, mount, run, startBucket, tempDir } from '../support/index.ts';
import { client, copyRelease, putReadersFiles, startReaders } from './support.ts';

t.test('options and versions change under readers', async (t) => {
  const bucket = await startBucket(t);
  const copy = await putReadersFiles(t, bucket);
  const files = tempDir(t);
  const [oldPort, newPort, taken] = [await freePort(), await freePort(), await freePort()];
  await writeFile(`${files}/rootlist`, `1:127.0.0.1:${oldPort}\n2:127.0.0.1:${newPort}\n`);
  const m = await mount(t, bucket, {
    g_tier_DadiMemCacheCapacityMB: 32,
    g_tier_DadiDiskCacheCapacityMB: 32,
    g_tier_DadiAddr: `${files}/rootlist`,
    g_tier_DadiP2PPort: oldPort,
  });
  const status = () => m.get('/v1/status');
  const readers = await startReaders(t, m.dir, copy);
  const first = await status();

  await t.rejects(client.rollback(m.dir), /no update to roll back/);
  await t.rejects(client.update(m.dir, ['g_tier_BlockSize=3']), { code: 'BAD_INPUT', message: /power of two/ });
  await t.rejects(client.update(m.dir, ['trybind=no']), /cannot change on a live mount/);
  await writeFile(`${files}/wrong`, 'id:wrong', { mode: 0o600 });
  await t.rejects(client.update(m.dir, [`passwd_file=${files}/wrong`]), /keeps its previous options/);
  t.has(await status(), { pid: first.pid, options: first.options }, 'bad options never disturb the server');

  for (const changed of [['g_tier_DadiMemCacheCapacityMB=4', 'log_level=debug'], []]) {
    const outcome = await client.update(m.dir, ['g_tier_DadiMemCacheCapacityMB=4', 'log_level=debug']);
    t.same(outcome, { changed, restarted: false, warnings: [] });
  }
  t.has(
    await status(),
    { pid: first.pid, options: { g_tier_DadiMemCacheCapacityMB: 4 } },
    'capacities change in place',
  );

  t.has(await client.update(m.dir, [`g_tier_BlockSize=262144,g_tier_DadiP2PPort=${newPort}`]), { restarted: true });
  const second = await status();
  t.has(second.options, { g_tier_BlockSize: 262144, g_tier_DadiMemCacheCapacityMB: 4 });
  t.match(second.cluster.self, String(newPort));

  const listener = createServer().listen(taken, '127.0.0.1').unref();
  t.teardown(() => listener.close());
  await t.rejects(client.update(m.dir, [`g_server_Port=${taken}`]), new RegExp(`${taken}.*keeps its previous options`));
  t.same((await status()).options, second.options, 'an update that does not start is rolled back');

  await client.rollback(m.dir);
  t.match((await status()).cluster.self, String(oldPort));
  t.has(await client.rollback(m.dir), { restarted: false });
  t.same((await status()).options, first.options, 'each rollback undoes one update');

  const release = await copyRelease(t);
  const restart = () => run(`${release}/bin/efc-cli`, ['restart', m.dir]);
  t.has(await restart(), { code: 0 });
  const { pid } = await status();
  t.match(readProc(`${pid}/cmdline`), `${release}/dist/`, 'restart moves to the installation of the command');
  await writeFile(`${release}/dist/bundle/server-main.js`, 'not JavaScript');
  t.match(await restart(), { code: 1, stderr: /keeps its previous version/ });
  t.equal((await status()).pid, pid, 'a broken one never replaces the server');

  await readers.finish();
});
