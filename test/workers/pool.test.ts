import { crc32 } from 'node:zlib';
import t from 'tap';
import { EfcError } from '../../agent/errors.ts';
import { job } from '../../agent/workers/job.ts';
import { WorkerPool } from '../../agent/workers/pool.ts';
import { eventually } from '../../demo/eventually.ts';

const memory = Buffer.from(new SharedArrayBuffer(64));
const pool = new WorkerPool(memory.buffer, 2);
t.teardown(() => pool.close());

t.test('a job resumes a landing in shared memory and checksums each full target', async (t) => {
  memory.write('a', 10);
  const targets = [
    { at: 10, length: 3, checksumsAt: 32 },
    { at: 0, length: 2 },
  ];
  const events = [];
  const args = { landing: { targets, pageSize: 2, received: 1 }, text: 'bcdeXX' };
  const taken = await pool.pick().run(job(import.meta.url, './jobs', 'land'), args, { onEvent: (n) => events.push(n) });
  t.equal(taken, 4);
  t.same(events, [3, 5]);
  t.equal(memory.toString('latin1', 10, 13) + memory.toString('latin1', 0, 3), 'abcde\0');
  t.same([memory.readUInt32LE(32), memory.readUInt32LE(36)], [crc32('ab'), crc32('c')]);
});

t.test('an abort reaches the job, and its error keeps its code', async (t) => {
  const controller = new AbortController();
  const options = { signal: controller.signal, onEvent: () => controller.abort() };
  const running = pool.pick().run(job(import.meta.url, './jobs', 'waitForAbort'), {}, options);
  const error = await running.catch((error) => error);
  t.type(error, EfcError);
  t.equal(error.code, 'UNAVAILABLE');
});

t.test('work that is confined to the first thread stays there, however busy that is', async (t) => {
  const controller = new AbortController();
  const waiting = Promise.withResolvers();
  const first = pool.pick(1);
  const options = { signal: controller.signal, onEvent: waiting.resolve };
  const running = first.run(job(import.meta.url, './jobs', 'waitForAbort'), {}, options).catch(() => {});
  await waiting.promise;
  t.ok(pool.pick(1) === first);
  t.ok(pool.pick() !== first);
  t.ok(pool.pick(1) === first, 'also once another has started');
  controller.abort();
  await running;
});

t.test('short jobs do not wait for a thread to start, and use it once it has', async (t) => {
  const growing = new WorkerPool(memory.buffer, 3);
  t.teardown(() => growing.close());
  const first = growing.pick();
  await eventually(() => first.hasStarted);
  const controller = new AbortController();
  const wait = (thread) => thread.run(job(import.meta.url, './jobs', 'waitForAbort'), {}, controller).catch(() => {});
  const used = new Set();
  const running = Array.from({ length: 6 }, () => {
    const thread = growing.pickStarted();
    used.add(thread);
    return wait(thread);
  });
  t.ok(used.size === 1 && used.has(first));
  await eventually(() => {
    const thread = growing.pickStarted();
    if (!used.has(thread)) running.push(wait(thread));
    return used.add(thread).size === 3;
  });
  t.equal(first.load, 6);
  controller.abort();
  await Promise.all(running);
});
