import fc from 'fast-check';
import t from 'tap';
import { OpenRuns } from '../../agent/namespace/open-runs.ts';

/** Takes every file as read, and gives each open's count of reads and step, if it continues a run. */
function follow(opens) {
  const runs = new OpenRuns();
  return opens.map(({ prefix = '', position, threadId = 1 }) => {
    const [run] = runs.follow(prefix, position, threadId) ?? [];
    return run && [++run.reads, run.step];
  });
}

t.test('threads that take turns are each followed at their own step', async (t) => {
  const step = fc.integer({ min: -300, max: 300 }).filter((step) => step !== 0);
  const reader = fc.record({ prefix: fc.constantFrom('a/', 'b/'), step });
  const property = fc.property(fc.array(reader, { minLength: 1, maxLength: 16 }), (readers) => {
    const turn = (index) =>
      readers.map(({ prefix, step }, at) => ({ prefix, position: (at + 1) * 10_000 + index * step, threadId: at + 1 }));
    const lastTurn = follow([0, 1, 2, 3, 4, 5].flatMap(turn)).slice(-readers.length);
    return lastTurn.every(([reads, step], at) => reads >= 4 && step === readers[at].step);
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 200 }));
});

t.test(
  'neighbours make a run whichever threads open them, and a second open of a file does not break it',
  async (t) => {
    const opens = [9, 0, 1, 1, 2, 3].map((position, at) => ({ position, threadId: [1, 1, 2, 2, 3, 1][at] }));
    t.same(follow(opens).slice(2), [[1, 1], undefined, [2, 1], [3, 1]]);
  },
);

t.test('shuffled readers of 2,000 files make no run of three', async (t) => {
  const all = Array.from({ length: 2000 }, (_, position) => position);
  for (const order of fc.sample(fc.shuffledSubarray(all, { minLength: all.length }), { seed: 1, numRuns: 3 })) {
    const followed = follow(order.map((position, at) => ({ position, threadId: 1 + (at % 8) })));
    t.same(
      followed.filter((run) => run?.[0] >= 3),
      [],
    );
  }
});
