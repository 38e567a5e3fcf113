import t from 'tap';
import { Lookout } from '../../agent/fuse/lookout.ts';

/** Gives a function that watches for a request due in so many µs, on a clock where each look takes one. */
function watcher(t) {
  let micros = 0;
  t.intercept(performance, 'now', { value: () => micros / 1000, strictMode: false });
  const lookout = new Lookout();
  return (dueIn) => {
    const start = micros;
    const found = lookout.watch(() => (++micros - start >= dueIn ? ['request'] : []));
    return { isFound: found.length > 0, micros: micros - start };
  };
}

t.test('a quick reader is waited for every time', async (t) => {
  const watch = watcher(t);
  for (const dueIn of [1, 20, 45, 20]) t.same(watch(dueIn), { isFound: true, micros: dueIn });
});

t.test('a slow reader costs little, and is waited for again once it is quick', async (t) => {
  const watch = watcher(t);
  const slow = Array.from({ length: 170 }, () => watch(1000));
  t.notOk(slow.some(({ isFound }) => isFound));
  t.ok(slow.reduce((sum, { micros }) => sum + micros, 0) <= 4.1 * slow.length);
  for (let read = 0; read < 17; read++) watch(20);
  t.ok(watch(20).isFound);
});
