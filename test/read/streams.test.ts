import fc from 'fast-check';
import t from 'tap';
import { Streams, windowOf } from '../../agent/read/streams.ts';
import { GiB, KiB, MiB } from '../../agent/units.ts';

const SEED = { seed: 7, numRuns: 100 };

t.test('interleaved streams with small steps back each earn a window', async (t) => {
  const steps = fc.array(fc.record({ reader: fc.nat(7), back: fc.boolean() }), { minLength: 200, maxLength: 400 });
  let checked = 0;
  const property = fc.property(steps, (steps) => {
    const streams = new Streams();
    const read = Array(8).fill(0);
    return steps.every(({ reader, back }) => {
      const start = reader * GiB;
      if (back && read[reader] >= MiB) streams.follow(start + read[reader] - 256 * KiB, 4 * KiB);
      const stream = streams.follow(start + read[reader], 512 * KiB);
      read[reader] += 512 * KiB;
      if (read[reader] <= 2 * MiB) return true;
      checked++;
      return windowOf(stream, false) === 8 * read[reader];
    });
  });
  fc.assert(property, SEED);
  t.ok(checked > 1000);
});

t.test('two large reads that meet earn a window, unless chance explains it', async (t) => {
  const windowAfter = ({ start, gap = 0, jumps = 3 }) => {
    const streams = new Streams();
    for (let jump = 1; jump <= jumps; jump++) streams.follow(jump * GiB, MiB);
    streams.follow(start, MiB);
    return windowOf(streams.follow(start + MiB + gap, MiB - 4 * KiB), false);
  };
  t.ok(windowAfter({ start: 127.5 * MiB }) > 8 * MiB, 'a mapped shard');
  t.equal(windowAfter({ start: 127 * MiB }), 0, 'on the grid of random reads');
  t.equal(windowAfter({ start: 127.5 * MiB, gap: 4 * KiB }), 0, 'with a gap');
  t.equal(windowAfter({ start: 127.5 * MiB, jumps: 8 }), 0, 'after many jumps');
});

t.test('two neighbouring direct reads earn none when the kernel splits them', async (t) => {
  const streams = new Streams();
  const windows = [5 * MiB, 6 * MiB].flatMap((start) => [
    windowOf(streams.follow(start, MiB - 16), false),
    windowOf(streams.follow(start + MiB - 16, 16), false),
  ]);
  t.same(windows, [0, 0, 0, 0]);
});

t.test('small random reads earn none, even after a long stream', async (t) => {
  const streams = new Streams();
  for (let offset = 0; offset < 64 * MiB; offset += MiB) streams.follow(offset, MiB);
  const pages = fc.sample(fc.noBias(fc.integer({ min: 32768, max: 65535 })), { ...SEED, numRuns: 20_000 });
  const windows = pages.map((page) => windowOf(streams.follow(page * 4 * KiB, 4 * KiB), true));
  t.equal(Math.max(...windows), 0);
});

t.test('a jump keeps its speed, but jumps that lead nowhere soon lose it', async (t) => {
  const streams = new Streams();
  for (let offset = 0; offset < 32 * MiB; offset += MiB) streams.follow(offset, MiB);
  const windows = [1, 2, 3, 4, 5, 6, 7].map((jump) => windowOf(streams.follow(jump * GiB, MiB), true));
  t.ok(windows[0] >= 32 * MiB);
  t.equal(windows.at(-1), 0);
});

t.test('a large read at the start of a file gets a wide window, if a wrong guess is kept', async (t) => {
  t.equal(windowOf(new Streams().follow(0, MiB), true), 32 * MiB);
  t.equal(windowOf(new Streams().follow(0, MiB), false), 8 * MiB);
  t.equal(windowOf(new Streams().follow(0, 512 * KiB), true), 0);
  t.equal(windowOf(new Streams().follow(MiB, MiB), true), 0);
});

t.test('a shard ends where the next long run began, until its reader goes past that', async (t) => {
  const streams = new Streams();
  const run = (start, length) => {
    for (let offset = start; offset < start + length - MiB; offset += MiB) streams.follow(offset, MiB);
    return streams.follow(start + length - MiB, MiB);
  };
  run(300 * MiB, 40 * MiB);
  const first = run(0, MiB);
  t.equal(streams.nextShard(first), Number.POSITIVE_INFINITY, 'a run that ended earlier is no shard');
  const last = run(2 * GiB, 40 * MiB);
  run(200 * MiB, 40 * MiB);
  run(100 * MiB, 4 * MiB);
  t.equal(streams.nextShard(last), Number.POSITIVE_INFINITY);
  t.equal(streams.nextShard(run(MiB, 63 * MiB)), 200 * MiB, 'a short run is no shard');
  t.equal(streams.nextShard(run(64 * MiB, 136 * MiB)), 200 * MiB);
  t.equal(streams.nextShard(run(200 * MiB, MiB)), 2 * GiB);
});
