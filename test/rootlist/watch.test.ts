import * as fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { watchRootlist } from '../../rootlist/watch.ts';

const RELOAD_MS = 5000;
const lines = (...ids) => ids.map((id) => `${id}:10.0.0.${id}:17980\n`).join('');
t.jobs = 20;

async function watch(t, text = lines(1, 2, 3)) {
  const dir = t.testdir({ v1: { list: text }, data: t.fixture('symlink', 'v1') });
  const path = `${dir}/data/list`;
  const warnings = [];
  const changes = [];
  const watcher = await watchRootlist(path, { info() {}, warn: (message) => warnings.push(message) });
  t.teardown(() => watcher.close());
  const ids = (members) => members.map(({ id }) => id).join('');
  let previous = ids(watcher.members);
  watcher.onChange((members) => {
    changes.push(`${previous}>${ids(members)}`);
    previous = ids(members);
  });
  return { dir, path, watcher, warnings, changes };
}

async function within(condition) {
  const deadline = performance.now() + RELOAD_MS;
  while (!condition() && performance.now() < deadline) await sleep(20);
  return Boolean(condition());
}

const replacements = {
  'in place, with the same size and time': ({ path }, text) => {
    const { atime, mtime } = fs.statSync(path);
    fs.writeFileSync(path, text);
    fs.utimesSync(path, atime, mtime);
  },
  'by rename': ({ path }, text) => {
    fs.writeFileSync(`${path}.new`, text);
    fs.renameSync(`${path}.new`, path);
  },
  'by a swapped directory link': ({ dir }, text) => {
    fs.mkdirSync(`${dir}/v2`);
    fs.writeFileSync(`${dir}/v2/list`, text);
    fs.symlinkSync('v2', `${dir}/next`);
    fs.renameSync(`${dir}/next`, `${dir}/data`);
  },
  'after being deleted': async ({ path, watcher }, text) => {
    fs.rmSync(path);
    await within(() => watcher.problem);
    fs.writeFileSync(path, text);
  },
};
for (const [how, replace] of Object.entries(replacements)) {
  t.test(`a list replaced ${how} is taken`, async (t) => {
    const watched = await watch(t);
    await replace(watched, lines(1, 2, 4));
    await within(() => watched.changes.length);
    t.same(watched.changes, ['123>124']);
    t.equal(watched.watcher.problem, undefined);
  });
}

const damage = [
  ['empty', '', /line 1: the list is empty/],
  ['broken', `${lines(1)}2:10.0.0.2\n`, /line 2: .* is not an entry/],
  ['cut inside a port', lines(1, 2).slice(0, -3), /line 2: .* cut short/],
  ["cut inside a new node's port", lines(1, 2, 3, 4).slice(0, -2), /line 4: .* cut short/],
  ['cut inside a zone', '1:a:1 zone=ea', /line 1: .* cut short/, '1:a:1 zone=east\n'],
];
for (const [kind, text, problem, good = lines(1, 2, 3)] of damage) {
  t.test(`a file that is ${kind} keeps the last good list`, async (t) => {
    const { path, watcher, warnings, changes } = await watch(t, good);
    fs.writeFileSync(path, text);
    await sleep(RELOAD_MS);
    t.match(watcher.problem, problem);
    t.equal(warnings.length, 1);
    fs.writeFileSync(path, good);
    t.ok(await within(() => !watcher.problem));
    t.same(changes, []);
  });
}

t.test("a writer that stalls at a line's end is waited for", async (t) => {
  const { path, watcher, changes } = await watch(t);
  const fd = fs.openSync(path, 'w');
  fs.writeSync(fd, lines(1));
  await within(() => watcher.problem);
  t.match(watcher.problem, /line 2: the file is still being written/);
  fs.writeSync(fd, lines(2, 3, 4));
  fs.closeSync(fd);
  await within(() => changes.length);
  t.same(changes, ['123>1234']);
});

t.test('a change is still taken if the file was gone for a moment just as it fell due', async (t) => {
  const { path, watcher, warnings, changes } = await watch(t);
  const { statfs } = fs.promises;
  const useStatfs = (replacement) => {
    fs.promises.statfs = replacement;
    syncBuiltinESMExports();
  };
  // Only the look for an open writer calls it.
  useStatfs((asked) => {
    if (asked === path) useStatfs(statfs);
    return statfs(asked === path ? `${path}.gone` : asked);
  });
  fs.writeFileSync(path, lines(1, 2));
  await within(() => warnings.length);
  t.match(warnings, [/ENOENT/]);
  await within(() => changes.length);
  t.same(changes, ['123>12']);
  t.equal(watcher.problem, undefined);
});

t.test('a script that appends line by line drops nobody', async (t) => {
  const { path, changes } = await watch(t);
  fs.writeFileSync(path, '');
  for (const id of [1, 2, 3, 4]) {
    await sleep(1000);
    fs.appendFileSync(path, lines(id));
  }
  await within(() => changes.length);
  t.same(changes, ['123>1234']);
});

t.test('removing the last line is taken, with or without a line break', async (t) => {
  for (const [n, text] of [lines(1, 2), lines(1, 2).trimEnd()].entries()) {
    t.jobs = 2;
    t.test(`form ${n + 1}`, async (t) => {
      const { path, changes } = await watch(t);
      fs.writeFileSync(path, text);
      await within(() => changes.length);
      t.same(changes, ['123>12']);
    });
  }
});

t.test('a file that is rewritten all the time is still taken', async (t) => {
  const { path, changes } = await watch(t);
  await within(() => {
    // In place, a poll could find the file empty, which rightly starts the wait again.
    replacements['by rename']({ path }, `# ${performance.now()}\n${lines(1, 2)}`);
    return changes.length;
  });
  t.same(changes, ['123>12']);
});
