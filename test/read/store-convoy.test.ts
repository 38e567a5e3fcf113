import { mock } from 'node:test';
import t from 'tap';
import { StoreConvoy } from '../../agent/read/store-convoy.ts';

t.test('stores start together: once enough have gathered, when told to, or after a short wait', async (t) => {
  mock.timers.enable({ apis: ['setTimeout'] });
  const convoy = new StoreConvoy(10);
  const started = [];
  const counts = [];
  const join = (bytes) => void convoy.join(bytes).then(() => started.push(bytes));
  const steps = [
    () => join(4),
    () => join(6),
    () => join(9),
    () => convoy.depart(),
    () => join(1),
    () => mock.timers.tick(20),
    () => join(2),
    () => mock.timers.tick(20),
  ];
  for (const step of steps) {
    await step();
    counts.push(started.length);
  }
  mock.timers.reset();
  t.same(counts, [0, 2, 2, 3, 3, 3, 3, 5]);
});
