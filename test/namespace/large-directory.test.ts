// For a million entries: EFC_TEST_ENTRIES=1000000 TAP_TIMEOUT=600 node test/namespace/large-directory.test.ts
import { readFileSync } from 'node:fs';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { bulkKey, mount, runOrThrow, startBucket } from '../support/index.ts';
import { openStream, status } from './support.ts';

/** By default just past the window that a listing keeps when it is too large for the cache. */
const COUNT = Number(process.env.EFC_TEST_ENTRIES ?? 125_000);
const isLong = COUNT > 125_000;

const bucket = await startBucket(t);
await bucket.putBulk({ prefix: 'large/', count: COUNT, size: 1 });
const m = await mount(t, bucket, isLong ? {} : { g_readdircache_MaxSize: MiB });
const { pid } = await status(m);

async function checkMemory(t) {
  const peakMiB = Math.round(Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024);
  t.ok(peakMiB < 768, `the serving process peaked at ${peakMiB} MiB and has ${(await status(m)).inodes} inodes`);
}

t.test('a listing too large to keep streams, and can be sought in', async (t) => {
  using stream = openStream(m.path('large'));
  stream.names(502);
  const offset = stream.tell();
  let inOrder = 500;
  for (let names = stream.names(1000); names.length > 0; names = stream.names(1000)) {
    for (const name of names) if (name === bulkKey('', inOrder)) inOrder++;
  }
  t.equal(inOrder, COUNT);
  t.ok((await status(m)).inodes < 5000, 'names alone make few inodes');
  stream.seek(offset);
  t.strictSame(stream.names(2), [bulkKey('', 500), bulkKey('', 501)]);
  await checkMemory(t);
});

if (isLong) {
  t.test('ls -l stays in bounded memory', async (t) => {
    await bucket.resetCounts();
    const lines = await runOrThrow('sh', ['-c', 'ls -lU large | wc -l'], { cwd: m.dir, timeoutMs: 500_000 });
    t.equal(Number(lines), COUNT + 1);
    await checkMemory(t);
    t.equal((await bucket.counts()).head, 0);
  });
}
