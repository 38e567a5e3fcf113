import { readFileSync, statSync } from 'node:fs';
import { open, readdir, readFile, stat } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { eventually, fileMatchesSeed, matchesSeed, mount, startBucket } from '../support/index.ts';
import { codeOf, outcome, status, text, untilPassthrough } from './support.ts';

t.jobs = 2;

for (const passthrough of ['yes', 'no']) {
  t.test(`passthrough=${passthrough}`, async (t) => {
    const bucket = await startBucket(t);
    const m = await mount(t, bucket, { passthrough, g_tier_DadiMemCacheCapacityMB: 64, prefetch_mb: 32 });
    const handsOver = (await status(m)).fast_paths.passthrough;
    const cache = (name: string) => (handsOver ? untilPassthrough(m, name) : readFile(m.path(name)));

    t.test('each reopen gives the whole new content', async (t) => {
      for (const name of ['unlisted', 'listed/file']) {
        await bucket.put(name, 'a'.repeat(10));
        if (name !== 'unlisted') await readdir(m.path('listed'));
        await cache(name);
        for (const content of ['b'.repeat(100), 'ccc', 'ddd', '', 'a'.repeat(10)]) {
          await bucket.put(name, content);
          t.equal(await text(m.path(name)), content);
          t.equal((await stat(m.path(name))).size, content.length);
        }
      }
    });

    t.test('a big file is replaced while it is open', async (t) => {
      const size = 160 * MiB;
      await bucket.put('big', { size, seed: 1 });
      await using old = await open(m.path('big'));
      const buffer = Buffer.alloc(MiB);
      await old.read(buffer, 0, MiB, 0);
      await bucket.put('big', { size: 40 * MiB, seed: 2 });
      t.ok(await fileMatchesSeed(m.path('big'), { size: 40 * MiB, seed: 2 }));
      t.equal((await old.stat()).size, size, 'the old handle keeps its size');
      t.equal(await outcome(old.read(buffer, 0, MiB, size - MiB)), 'ESTALE');
      await old.read(buffer.fill(0), 0, MiB, 0);
      t.ok(matchesSeed(buffer, 1, 0), 'and its cached bytes');
    });

    t.test('a cached file stays readable through its handle after it is replaced or deleted', async (t) => {
      await bucket.put('held', 'first');
      await cache('held');
      await using first = await open(m.path('held'));
      await bucket.put('held', 'the second');
      t.equal(await text(m.path('held')), 'the second');
      await bucket.delete('held');
      t.equal(await outcome(text(m.path('held'))), 'ENOENT');
      t.equal(await first.readFile('utf8'), 'first');
    });

    t.test('a name that comes back is checked like any other', async (t) => {
      await bucket.put('back', '1');
      readFileSync(m.path('back'));
      await bucket.delete('back');
      t.throws(() => readFileSync(m.path('back')), { code: 'ENOENT' });
      await bucket.put('back', '22');
      statSync(m.path('back'));
      await bucket.put('back', '333');
      t.equal(readFileSync(m.path('back'), 'utf8'), '333');
    });

    t.test('opens never fail or go back while the object is replaced without pause', async (t) => {
      let latest = 0;
      await bucket.put('hot', '0');
      const problems: string[] = [];
      const reader = async () => {
        while (latest < 150) {
          const atLeast = latest;
          await using file = await open(m.path('hot'));
          // A read may find its version gone. An open may not.
          const content = await file.readFile('utf8').catch(codeOf);
          if (content !== 'ESTALE' && !(Number(content) >= atLeast)) problems.push(`${content} after ${atLeast}`);
        }
      };
      const writer = async () => {
        for (; latest < 150; latest++) await bucket.put('hot', String(latest + 1));
      };
      await Promise.all([reader(), reader(), reader(), writer()]);
      t.strictSame(problems, []);
    });

    t.test('opens that overlap agree on how a file is read, while it is cached and evicted', async (t) => {
      const content = { size: 300_000, seed: 3 };
      await bucket.put('shared', content);
      await using _early = await open(m.path('shared'));
      for (let round = 0; round < 3; round++) {
        const reads = Array.from({ length: 12 }, () => fileMatchesSeed(m.path('shared'), content));
        const evicted = fetch(`${m.url}/v1/cache/evict?target_path=shared`, { method: 'POST' });
        t.notOk((await Promise.all(reads)).includes(false));
        t.ok((await evicted).ok);
        await cache('shared');
        await using _held = await open(m.path('shared'));
        await fetch(`${m.url}/v1/cache/evict?target_path=shared`, { method: 'POST' });
        await bucket.resetCounts();
        t.ok(await fileMatchesSeed(m.path('shared'), content));
        t.equal((await bucket.counts()).bytes, content.size, 'after an eviction, the kernel has no copy either');
      }
    });

    t.test('files and directories trade places', async (t) => {
      await bucket.putAll({ 'swap/was-file': 'file', 'swap/was-dir/x': 'x', 'swap/gone/x': 'x' });
      await readdir(m.path('swap'));
      await text(m.path('swap/was-file'));
      await text(m.path('swap/was-dir/x'));
      for (const key of ['swap/was-file', 'swap/was-dir/x', 'swap/gone/x']) await bucket.delete(key);
      await bucket.putAll({ 'swap/was-file/x': 'inner', 'swap/was-dir': 'now a file' });
      t.equal(await text(m.path('swap/was-dir')), 'now a file');
      t.equal(await outcome(text(m.path('swap/was-file'))), 'EISDIR');
      t.equal(await text(m.path('swap/was-file/x')), 'inner');
      t.strictSame(await readdir(m.path('swap/gone')), []);
      await eventually(async () => (await outcome(stat(m.path('swap/gone')))) === 'ENOENT');
      t.strictSame((await readdir(m.path('swap'))).sort(), ['was-dir', 'was-file']);
    });

    t.test('only a mount that may do so hands files to the kernel', async (t) => {
      const { fast_paths, reads } = await status(m);
      t.equal(handsOver, passthrough === 'yes' && !fast_paths.passthrough_problem);
      t.equal(reads.passthrough.count > 0, handsOver);
    });
  });
}
