import t from 'tap';
import { Activity } from '../../agent/read/activity.ts';

/** Reads at given times, with no clock. */
function start() {
  const activity = new Activity();
  const read = (stream, readAt, threadId) => {
    activity.noteRead(Object.assign(stream, { readAt }), threadId);
    return stream;
  };
  return { activity, read };
}

t.test('a budget is shared by the streams that are active and have more to ask for', async (t) => {
  const { activity, read } = start();
  const [a, b, c] = [{}, {}, {}];
  const claim = (stream, at) => activity.claim(read(stream, at, 1), 60);
  t.same([claim(a, 0), claim(b, 1), claim(c, 2), claim(a, 3)], [60, 30, 20, 20]);
  b.isSupplied = true;
  t.equal(claim(a, 4), 30, 'one has asked for all its data');
  t.equal(claim(b, 5), 20, 'but still counts itself');
  t.equal(claim(a, 300), 60, 'the others have stopped reading');
  t.equal(activity.streamCount, 1);
});

t.test('a loader that jumps is one thread, but not one stream', async (t) => {
  const { activity, read } = start();
  read({}, 0, 7);
  const next = read({}, 1, 7);
  t.ok(activity.isOnlyThread(next));
  t.notOk(activity.hasCompany(next));
  t.notOk(activity.isOnlyStream(next));
  t.ok(activity.isOnlyStream(read(next, 9000, 7)));
});

for (const [name, first, second] of [
  ['another thread', 7, 8],
  ['an unknown thread', 0, 0],
]) {
  t.test(`${name} is company for longer than it keeps reads off the main thread`, async (t) => {
    const { activity, read } = start();
    const stream = {};
    read({}, 0, first);
    const verdicts = [1, 100, 300].map((at) => {
      read(stream, at, second);
      return [activity.isOnlyThread(stream), activity.hasCompany(stream)];
    });
    t.same(verdicts, [
      [false, true],
      [true, true],
      [true, false],
    ]);
  });
}
