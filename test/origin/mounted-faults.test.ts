// A misbehaving bucket, seen through real mounts. The cases run together, since each is mostly waiting.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { dropPages, eventually, fileMatchesSeed, mount, run, startBucket } from '../support/index.ts';

const CONTENT = { size: 9 * MiB + 1, seed: 3 };
/** The origin gives up after 20 s. The rest is for a loaded machine. */
const DEADLINE_MS = 38_000;
const bucket = await startBucket(t);
t.jobs = 2;

/** Waits in a process of its own, so that it holds none of this one's few I/O threads. */
const cat = (path: string) => run('dd', [`if=${path}`, 'of=/dev/null', 'bs=1M'], { timeoutMs: DEADLINE_MS });

for (const passthrough of ['yes', 'no']) {
  t.test(`passthrough=${passthrough}`, async (t) => {
    const prefix = `${passthrough}/`;
    const m = await mount(t, bucket, { passthrough, g_tier_DadiMemCacheCapacityMB: 128 }, { prefix });
    const faulty = async (name: string, fault: object) => {
      await bucket.put(prefix + name, CONTENT);
      await bucket.fault({ key: prefix + name, ...fault });
      return m.path(name);
    };
    const gets = async (name: string) =>
      (await bucket.requests()).filter(({ key, operation }) => key === prefix + name && operation === 'get');
    t.jobs = 16;

    const survived = {
      '503 for five seconds': { status: 503, forMs: 5000 },
      'silent halfway': { operation: 'get', stall: true, count: 1 },
      'a range answered with 200': { ignoreRange: true },
    };
    for (const [name, fault] of Object.entries(survived)) {
      t.test(name, async (t) => {
        const path = await faulty(name, fault);
        t.match(await cat(path), { code: 0 });
        t.ok(await fileMatchesSeed(path, CONTENT));
        await dropPages(path);
        t.ok(await fileMatchesSeed(path, CONTENT), 'the cache holds the right bytes too');
      });
    }

    const fatal = {
      '503 for good': { status: 503 },
      '503 for good on data alone': { operation: 'get', status: 503 },
      'a trickle for good': { operation: 'get', rate: 100 },
    };
    const slowCases = Object.entries(fatal).map(([name, fault]) =>
      t.test(name, async (t) => {
        t.match(await cat(await faulty(name, fault)), { code: 1, stderr: /Input\/output error/ });
      }),
    );

    t.test('stored gzip', async (t) => {
      const stored = gzipSync('text '.repeat(1000));
      await bucket.put(`${prefix}page.txt`, stored, { contentEncoding: 'gzip' });
      t.same(await readFile(m.path('page.txt')), stored);
      t.same(await readFile(m.path('page.txt')), stored);
    });

    t.test('a waiting reader can be interrupted, and umount finishes', async (t) => {
      await Promise.all(slowCases);
      const reader = spawn('cat', [await faulty('waiting', { operation: 'get', hang: true })], { stdio: 'ignore' });
      const exited = once(reader, 'exit');
      await eventually(async () => (await gets('waiting')).length > 0);
      reader.kill('SIGINT');
      await eventually(() => reader.signalCode, 10_000);
      t.same(await exited, [null, 'SIGINT']);
      await t.resolves(m.stop());
    });
  });
}
