import { randomUUID } from 'node:crypto';
import fc from 'fast-check';
import { pino } from 'pino';
import t from 'tap';
import { loneCluster } from '../../agent/peers/lone-cluster.ts';
import { ask } from '../../agent/warmup/calls.ts';
import { parseTarget } from '../../agent/warmup/paths.ts';
import { serveShare } from '../../agent/warmup/serve-share.ts';
import { serveTasks } from '../../agent/warmup/serve-tasks.ts';
import { TaskBoard } from '../../agent/warmup/task-board.ts';
import { TaskFile } from '../../agent/warmup/task-file.ts';
import { TaskStore } from '../../agent/warmup/task-store.ts';
import { splitPaths } from '../../management-api/query.ts';
import { parseRootlist } from '../../rootlist/parse.ts';
import { Placement } from '../../rootlist/placement.ts';
import { tempDir } from '../support/index.ts';

const log = pino({ level: 'silent' });
const seeded = { seed: 4, numRuns: 300 };
const DAY_MS = 86_400_000;
const text = fc.string({ unit: fc.constantFrom('a', '.', '/', ',', '\\', ' ', '\n'), minLength: 1 });

function task(fields) {
  const fixed = { path: 'a', pattern: '', isDir: true, node: 'n', totalBytes: 0, cachedBytes: 0, message: '' };
  return { id: randomUUID(), state: 'running', submitMicros: Date.now() * 1000, reportedMs: 1, ...fixed, ...fields };
}
const reportsOf = (tasks) => tasks.map((task) => ({ task, silentMs: 0 }));
const storeInMemory = () => new TaskStore({ write() {}, remove() {}, async flushed() {} });

t.test('any list of paths survives escaping, and no path leaves its prefix', async (t) => {
  const escaped = (paths) => paths.map((path) => path.replace(/[\\,]/g, '\\$&')).join(',');
  const survives = (paths) => JSON.stringify(splitPaths(escaped(paths))) === JSON.stringify(paths);
  t.doesNotThrow(() => fc.assert(fc.property(fc.array(text, { minLength: 1 }), survives), seeded));
  const staysIn = (path) => {
    try {
      const [root, ...names] = parseTarget('p/', path).path.split('/');
      return root === 'p' && names.every((name) => !['', '.', '..'].includes(name));
    } catch (error) {
      return error.code === 'BAD_INPUT' && /^\/|(^|\/)\.\.(\/|$)/.test(path);
    }
  };
  t.doesNotThrow(() => fc.assert(fc.property(text, staysIn), seeded));
});

t.test('nodes agree on a task, in whatever order its copies reach them', async (t) => {
  const base = task();
  const state = fc.constantFrom('running', 'lost', 'failed', 'completed', 'canceled');
  const agree = (changes) => {
    const copies = changes.map((change) => ({ ...base, ...change }));
    const [one, other] = [copies, copies.toReversed()].map((order) => {
      const store = storeInMemory();
      store.merge(reportsOf(order));
      return store.get(base.id);
    });
    const neverResumes = one.state !== 'running' || copies.every((copy) => copy.state === 'running');
    return neverResumes && one.state === other.state && one.reportedMs === other.reportedMs;
  };
  const copies = fc.array(fc.record({ state, reportedMs: fc.nat(5) }), { minLength: 1 });
  t.doesNotThrow(() => fc.assert(fc.property(copies, agree), seeded));
});

t.test('ended tasks are dropped past 10,000 or after 7 days, also from the disk', async (t) => {
  const dir = tempDir(t);
  const file = new TaskFile(dir, log);
  const store = new TaskStore(file);
  const ended = (ageMs) => task({ state: 'completed', endedMs: Date.now() - ageMs });
  const [expired, oldest, running] = [ended(7.1 * DAY_MS), ended(6.9 * DAY_MS), task({ reportedMs: 0 })];
  store.merge(reportsOf([expired, oldest, running]));
  t.same(new Set(store.find(() => true)), new Set([oldest, running]));
  store.merge(reportsOf(Array.from({ length: 10_000 }, () => ended(1000))));
  await file.close();

  const reopened = new TaskFile(dir, log);
  const kept = new Set((await reopened.read()).map(({ task }) => task.id));
  await reopened.close();
  t.same([kept.size, ...[expired, oldest, running].map(({ id }) => kept.has(id))], [10_001, false, false, true]);
});

t.test('a caller gets nothing outside the prefixes in common, and a malformed call is refused', async (t) => {
  const cluster = loneCluster();
  const store = storeInMemory();
  const secret = task({ path: 'private' });
  store.merge(reportsOf([secret]));
  serveTasks(cluster, store);
  serveShare({ cluster, cache: {}, mounts: () => [], storesData: true });
  cluster.setPrefixes(['shared/']);
  const file = { key: 'shared2/a', etag: 'e', size: 1, modifiedMs: 0 };
  const outside = [
    ['held', [{ file, index: 0 }]],
    ['warm', [{ file, index: 0 }]],
    ['remember', [file]],
    ['evict', [file]],
    ['dropPages', ''],
    ['claimTask', secret],
    ['tasksOf', { path: 'private', sinceMicros: 0 }],
    ['putTasks', reportsOf([{ ...secret, path: 'shared', state: 'canceled' }])],
  ];
  for (const [method, request] of outside) {
    await t.rejects(ask(cluster, cluster.self, method, request), { code: 'DENIED' }, method);
    await t.rejects(ask(cluster, cluster.self, method, 7), { code: 'BAD_INPUT' }, method);
  }
  await t.rejects(ask(cluster, cluster.self, 'warm', [{ file, index: 1 }]), { code: 'BAD_INPUT' }, 'past the end');
  t.same(await ask(cluster, cluster.self, 'latestTasks', null), []);
});

t.test('among 1,000 simulated members, a stat asks at most four', async (t) => {
  const lines = Array.from({ length: 1000 }, (_, index) => `${index}:10.0.0.1:${index + 1}`);
  const placement = new Placement(parseRootlist(lines.join('\n')));
  const asked = new Set();
  const members = new Map();
  function member(address) {
    const cluster = loneCluster();
    cluster.setPrefixes(['']);
    serveTasks(cluster, storeInMemory());
    serveShare({ cluster, mounts: () => [], storesData: false });
    return members.set(address, cluster).get(address);
  }
  const view = {
    self: 'client',
    isUsable: () => true,
    rank: (key, stripe) => placement.rank(key, stripe).map(({ address }) => address),
    call(address, ...rest) {
      asked.add(address);
      return (members.get(address) ?? member(address)).call('local', ...rest);
    },
  };
  const submitted = task();
  await new TaskBoard(view, storeInMemory()).claim(submitted);
  t.same(await new TaskBoard(view, storeInMemory()).tasksOf('a', 0), [submitted]);
  t.ok(asked.size <= 4);
});
