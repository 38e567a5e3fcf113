import { pino } from 'pino';
import t from 'tap';
import { stalled } from '../../agent/origin/failure.ts';
import { Retrier } from '../../agent/origin/retrier.ts';

/** Counts the attempts until one works or the retrier gives up, if each of `failures` takes that many milliseconds. */
async function attemptsFor(t, failures) {
  let [now, attempts] = [0, 0];
  t.intercept(performance, 'now', { value: () => now });
  const attempt = async () => {
    const ms = failures[attempts++];
    if (ms === undefined) return 'worked';
    now += ms;
    throw stalled('host');
  };
  const outcome = await new Retrier(undefined, pino({ level: 'silent' })).run(attempt, {}).catch(() => 'failed');
  return [outcome, attempts];
}

t.test('a pause of the machine leaves time for another attempt', async (t) => {
  t.same(await attemptsFor(t, [600_000]), ['worked', 2]);
});

t.test('a bucket that stays silent is given up after 20 s', async (t) => {
  t.same(await attemptsFor(t, [7000, 7000, 7000, 7000]), ['failed', 3]);
  t.same(await attemptsFor(t, [15_000, 9000, 15_000]), ['failed', 2]);
});
