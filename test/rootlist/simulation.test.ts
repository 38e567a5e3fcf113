// A short run of the simulation in bench/cluster/. Its times are simulated, so the machine's load does not matter.
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { DEFAULT_MODEL as model } from '../../bench/cluster/simulation/model.ts';
import { simulateLoad } from '../../bench/cluster/simulation/simulate.ts';
import { PACKAGE_ROOT, run } from '../support/index.ts';

t.setTimeout(180_000);

t.test('simulated links carry no more than their rate', async (t) => {
  const size = 128 * MiB;
  const { seconds, mostSent } = await simulateLoad({ nodes: 2, size, warm: true, model, seed: 1 });
  const wireSeconds = mostSent / model.linkRate;
  t.ok(mostSent >= size / 2);
  t.ok(seconds > wireSeconds && seconds < 1.5 * wireSeconds, `${seconds} s for ${wireSeconds} s of bytes`);
});

t.test('1,000 simulated nodes meet the targets', { timeout: 0 }, async (t) => {
  // In a process of its own, because the test runner's hooks on every promise make it three times slower.
  const { code, stdout } = await run(process.execPath, [`${PACKAGE_ROOT}/bench/cluster/simulation.ts`, '--quick']);
  t.comment(stdout);
  t.match(stdout, /Every target is met/);
  t.equal(code, 0);
});
