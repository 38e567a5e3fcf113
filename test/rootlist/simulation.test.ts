// A short run of the simulation in bench/cluster/. Its times are simulated, so the machine's load does not matter.
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { DEFAULT_MODEL as model } from '../../bench/cluster/simulation/model.ts';
import { measureOwnership, simulateLoad } from '../../bench/cluster/simulation/simulate.ts';

const size = 128 * MiB;
const load = (nodes, warm) => simulateLoad({ nodes, size, warm, model, seed: 1 });

t.test('simulated links carry no more than their rate', async (t) => {
  const { seconds, mostSent } = await load(2, true);
  const wireSeconds = mostSent / model.linkRate;
  t.ok(mostSent >= size / 2);
  t.ok(seconds > wireSeconds && seconds < 1.5 * wireSeconds, `${seconds} s for ${wireSeconds} s of bytes`);
});

t.test('1,000 simulated nodes load a cold object', async (t) => {
  const small = await load(10, false);
  const large = await load(1000, false);
  t.same([small.bucketBytes, large.bucketBytes], [size, size], 'the bucket sends each byte once');
  t.ok(large.seconds <= 3 * small.seconds, `in ${(large.seconds / small.seconds).toFixed(2)} times the time of 10`);
});

t.test('ownership on 1,000 nodes is as even as chance allows', async (t) => {
  t.ok(measureOwnership(1000, 20_000).dispersion < 1 + 3 * Math.sqrt(2 / 999));
});
