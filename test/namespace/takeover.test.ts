import { spawn } from 'node:child_process';
import { open, readdir, readFile, readlink, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { bulkKey, eventually, killServer, mount, startBucket } from '../support/index.ts';
import { openStream, status, text, untilPassthrough } from './support.ts';

const bucket = await startBucket(t);
const m = await mount(t, bucket, { g_tier_DadiMemCacheCapacityMB: 16 });
const handsOver = (await status(m)).fast_paths.passthrough;

t.test('handles, streams and requests in flight carry over to the next serving process', async (t) => {
  await bucket.putAll({ cached: 'cached', replaced: 'old', slow: 'slow', 'work/dir/x': 'x', 'asked/x': 'x' });
  await bucket.putBulk({ prefix: 'stream/', count: 5000, size: 1 });

  if (handsOver) await untilPassthrough(m, 'cached');
  await using cached = await open(m.path('cached'));
  await using replaced = await open(m.path('replaced'));
  await bucket.put('replaced', 'much newer');
  using stream = openStream(m.path('stream'));
  const head = stream.names(1500);
  const worker = spawn('sleep', ['120'], { cwd: m.path('work/dir') });
  t.teardown(() => worker.kill());
  await stat(m.path('asked'));

  await bucket.fault({ key: 'slow', hang: true });
  await bucket.fault({ key: 'asked/', hang: true });
  const inFlight = Promise.all([text(m.path('slow')), readdir(m.path('asked'))]);
  await sleep(300);
  for (const index of [1, 2, 3]) await bucket.delete(bulkKey('stream/', index));
  await bucket.put('stream/!early', '');
  await killServer(m);
  await bucket.clearFaults();

  t.strictSame(await inFlight, ['slow', ['x']]);
  const everyName = Array.from({ length: 5000 }, (_, index) => bulkKey('', index));
  t.strictSame([...head, ...stream.names()], ['.', '..', ...everyName], 'although earlier entries came and went');
  t.equal(await text(m.path('cached')), 'cached', 'a second open agrees with the one from before');
  t.equal(await cached.readFile('utf8'), 'cached');
  t.equal(await text(m.path('replaced')), 'much newer');
  t.equal((await replaced.stat()).size, 3);
  t.equal(await readFile(m.path('work/dir/x'), 'utf8'), 'x');
  t.equal(await readlink(`/proc/${worker.pid}/cwd`), m.path('work/dir'));
});

t.test('a request that is in hand at crash after crash ends in EIO', async (t) => {
  await bucket.fault({ key: 'poison', hang: true });
  let code: string | undefined;
  stat(m.path('poison')).catch((error) => {
    code = error.code;
  });
  await sleep(300);
  for (let kills = 0; kills < 5; kills++) {
    t.equal(code, undefined);
    await killServer(m);
  }
  t.equal(await eventually(() => code), 'EIO');
  t.equal(await text(m.path('cached')), 'cached');
});
