import fc from 'fast-check';
import t from 'tap';
import { SamplingAcrossFiles } from '../../agent/read/sampling.ts';
import { affordableSkip, MAX_SKIP } from '../../agent/read/skips.ts';
import { windowOf } from '../../agent/read/stream.ts';
import { Streams } from '../../agent/read/streams.ts';
import { WHOLE_FILES, WholeReads } from '../../agent/read/whole-reads.ts';
import { GiB, KiB, MiB } from '../../agent/units.ts';

const SEED = { seed: 7, numRuns: 100 };
const SIZE = 9 * GiB;

function streamsIn(size, key, setting = {}) {
  const usual = { hasReadStart: false, fitsCache: true, affordableSkip: () => MAX_SKIP };
  return new Streams(size, key, {
    ...usual,
    acrossFiles: new SamplingAcrossFiles(),
    wholeReads: new WholeReads(WHOLE_FILES),
    ...setting,
  });
}

t.test('interleaved streams with small steps back each earn a window', async (t) => {
  const steps = fc.array(fc.record({ reader: fc.nat(7), back: fc.boolean() }), { minLength: 200, maxLength: 400 });
  let checked = 0;
  const property = fc.property(steps, (steps) => {
    const streams = streamsIn(SIZE, 'data');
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

t.test('a pause ends a load, unless one unfinished stream is all of it', async (t) => {
  const isOverAfter = (pauseMs, offsets) => {
    const streams = streamsIn(4 * MiB, 'data');
    const { readAt } = offsets.map((offset) => streams.follow(offset * MiB, MiB, 1)).at(-1);
    return streams.isOver(readAt + pauseMs);
  };
  t.ok(isOverAfter(10_001, [0, 2]), 'a jump');
  t.notOk(isOverAfter(9000, [0, 2]), 'a short pause');
  t.ok(isOverAfter(10_001, [0, 1, 2, 3]), 'read to its end');
  t.notOk(isOverAfter(60_000, [0]), 'a header');
  t.notOk(isOverAfter(60_000, [0, 1, 2]), 'a slow reader');
});

t.test('two large reads that meet earn a window, unless chance explains it', async (t) => {
  const windowAfter = ({ start, gap = 0, jumps = 3 }) => {
    const streams = streamsIn(SIZE, 'data');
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
  const streams = streamsIn(SIZE, 'data');
  const windows = [5 * MiB, 6 * MiB].flatMap((start) => [
    windowOf(streams.follow(start, MiB - 16), false),
    windowOf(streams.follow(start + MiB - 16, 16), false),
  ]);
  t.same(windows, [0, 0, 0, 0]);
});

t.test('small random reads earn none, even after a long stream', async (t) => {
  const streams = streamsIn(SIZE, 'data');
  for (let offset = 0; offset < 64 * MiB; offset += MiB) streams.follow(offset, MiB);
  const pages = fc.sample(fc.noBias(fc.integer({ min: 32768, max: 65535 })), { ...SEED, numRuns: 20_000 });
  const windows = pages.map((page) => windowOf(streams.follow(page * 4 * KiB, 4 * KiB), true));
  t.equal(Math.max(...windows), 0);
});

t.test('a jump keeps its speed, but jumps that lead nowhere soon lose it', async (t) => {
  const streams = streamsIn(SIZE, 'data');
  for (let offset = 0; offset < 32 * MiB; offset += MiB) streams.follow(offset, MiB);
  const windows = [1, 2, 3, 4, 5, 6, 7].map((jump) => windowOf(streams.follow(jump * GiB, MiB), true));
  t.ok(windows[0] >= 32 * MiB);
  t.equal(windows.at(-1), 0);
});

t.test('a large read at the start of a file gets a wide window, if a wrong guess is kept', async (t) => {
  t.equal(windowOf(streamsIn(SIZE, 'data').follow(0, MiB), true), 32 * MiB);
  t.equal(windowOf(streamsIn(SIZE, 'data').follow(0, MiB), false), 8 * MiB);
  t.equal(windowOf(streamsIn(SIZE, 'data').follow(0, 512 * KiB), true), 0);
  t.equal(windowOf(streamsIn(SIZE, 'data').follow(MiB, MiB), true), 0);
});

t.test('after three files were read whole, a small read at the start of the next gets a window', async (t) => {
  const wholeReads = new WholeReads(WHOLE_FILES);
  const firstWindow = (size, key, readTo = size) => {
    const streams = streamsIn(size, key, { wholeReads });
    const window = windowOf(streams.follow(0, 64 * KiB), true);
    for (let at = 64 * KiB; at < readTo; at += 64 * KiB) streams.follow(at, 64 * KiB);
    return window / MiB;
  };
  t.same(
    [1, 2, 3, 4, 5].map(() => firstWindow(24 * MiB, 'photo')),
    [0, 0, 0, 24, 24],
  );
  t.same([firstWindow(65 * MiB, 'video', 0), firstWindow(2 * MiB, 'a.parquet', 0)], [0, 0]);
  t.ok(wholeReads.affords(MiB, performance.now()));
  t.notOk(wholeReads.affords(MiB, performance.now() + 3000), 'but not after a pause');
});

t.test('what is fetched for files that are not read whole is bounded by those that are', async (t) => {
  let wastedInAll = 0;
  const file = fc.record({ size: fc.integer({ min: MiB, max: 80 * MiB }), isWhole: fc.boolean() });
  const property = fc.property(fc.array(file, { maxLength: 60, size: 'max' }), (files) => {
    const wholeReads = new WholeReads(WHOLE_FILES);
    let [earned, wasted, wastedInARow] = [0, 0, 0];
    for (const { size, isWhole } of files) {
      const guessed = wholeReads.affords(size, 0) ? size : 0;
      if (isWhole) {
        wholeReads.note(size, 0);
        earned += 1.25 * size - guessed;
      } else wasted += guessed;
      wastedInARow = isWhole ? 0 : wastedInARow + guessed;
      if (wasted > earned || wastedInARow > 128 * MiB) return false;
    }
    wastedInAll += wasted;
  });
  fc.assert(property, SEED);
  t.ok(wastedInAll > 0);
});

t.test('files are fetched ahead as far as whole reads have paid, and their pace fills in 3 s', async (t) => {
  const mostAheadAfter = (count, gapMs) => {
    const wholeReads = new WholeReads(WHOLE_FILES);
    for (let index = 1; index <= count; index++) wholeReads.note(4 * MiB, index * gapMs);
    return Math.round(wholeReads.mostAhead(count * gapMs) / MiB);
  };
  t.same([mostAheadAfter(2, 1), mostAheadAfter(3, 1), mostAheadAfter(100, 1)], [0, 12, 128]);
  t.equal(mostAheadAfter(100, 1000), 14);
});

t.test('a shard ends where the next long run began, until its reader goes past that', async (t) => {
  const streams = streamsIn(SIZE, 'data');
  const run = (start, length) => {
    for (let offset = start; offset < start + length - MiB; offset += MiB) streams.follow(offset, MiB);
    return streams.follow(start + length - MiB, MiB);
  };
  run(300 * MiB, 40 * MiB);
  const first = run(0, MiB);
  t.equal(streams.endOfShard(first), SIZE, 'a run that ended earlier is no shard');
  const last = run(2 * GiB, 40 * MiB);
  run(200 * MiB, 40 * MiB);
  run(100 * MiB, 4 * MiB);
  t.equal(streams.endOfShard(last), SIZE);
  t.equal(streams.endOfShard(run(MiB, 63 * MiB)), 200 * MiB, 'a short run is no shard');
  t.equal(streams.endOfShard(run(64 * MiB, 136 * MiB)), 200 * MiB);
  t.equal(streams.endOfShard(run(200 * MiB, 2 * MiB)), 202 * MiB, "the kernel's read-ahead may overrun it");
  t.equal(streams.endOfShard(run(202 * MiB, MiB)), 2 * GiB);
});

t.test('the first large read of an equal share of a file gets a window at once', async (t) => {
  const sizes = fc.noBias(fc.integer({ min: 64 * MiB, max: 64 * GiB }));
  const property = fc.property(sizes, fc.integer({ min: 2, max: 8 }), fc.boolean(), (size, parts, isMapped) => {
    const streams = streamsIn(size, 'data');
    streams.follow(0, MiB, 1);
    const pageOf = (part) => Math.floor((size * part) / parts / 4096) * 4096;
    const offsets = Array.from({ length: parts - 1 }, (_, at) => pageOf(at + 1) - (isMapped ? MiB / 2 : 0));
    fc.pre(offsets.every((offset) => offset % MiB !== 0));
    return offsets.every((offset, at) => windowOf(streams.follow(offset, MiB, 2 + at), true) === 24 * MiB);
  });
  fc.assert(property, SEED);
  const windowAt = (offset, length, threadId = 0) =>
    windowOf(streamsIn(GiB, 'data').follow(offset, length, threadId), true);
  t.equal(windowAt(255.5 * MiB, MiB), 24 * MiB);
  t.equal(windowAt(511.5 * MiB, MiB, 7), 0, 'the first step of a binary search');
  t.equal(windowAt(255.5 * MiB + 8 * KiB, MiB), 0, 'two pages off');
  t.equal(windowAt(256 * MiB, MiB), 0, 'on the grid of random reads');
  t.equal(windowAt(256 * MiB - 4 * KiB, 8 * KiB), 0, 'a small read');
});

t.test('random touches of a mapping are seldom taken for shards', async (t) => {
  const pages = fc.sample(fc.noBias(fc.nat(GiB / 4096 - 256)), { ...SEED, numRuns: 20_000 });
  const mistaken = pages.filter((page) => windowOf(streamsIn(GiB, 'data').follow(page * 4096, MiB, 0), true) > 0);
  t.ok(mistaken.length < pages.length / 1000, `${mistaken.length} of ${pages.length}`);
});

t.test('three short runs show a loader on one thread, and five on several', async (t) => {
  const runsUntilScattered = (threadOf, size = 512 * MiB) => {
    const streams = streamsIn(size, 'data');
    for (let run = 1; run <= 8; run++) {
      for (let at = 0; at < 4; at++) streams.follow((run * 50 + at) * MiB, MiB, threadOf(run));
      if (streams.isScattered) return run;
    }
  };
  const [one, several, unknown] = [() => 7, (run) => 7 + (run % 2), () => 0];
  t.equal(runsUntilScattered(one), 3);
  t.equal(runsUntilScattered(several), 5);
  t.equal(runsUntilScattered(unknown), 5);
  t.equal(runsUntilScattered(one, 4 * GiB), undefined, 'they cover too little of the file');
});

t.test('in a table, only a long run or one from the start gets the usual window', async (t) => {
  const windowAfter = (key, start, mebibytes) => {
    const streams = streamsIn(SIZE, key);
    const reads = Array.from({ length: mebibytes }, (_, at) => streams.follow(start + at * MiB, MiB, 7));
    return windowOf(reads.at(-1), true, true);
  };
  const table = 'train/part-0.Parquet';
  t.equal(windowAfter(table, GiB, 4), 4 * MiB);
  t.equal(windowAfter('other', GiB, 4), 32 * MiB);
  t.equal(windowAfter(table, 0, 4), windowAfter('other', 0, 4));
  t.equal(windowAfter(table, GiB, 32), windowAfter('other', GiB, 32));
});

t.test("in a model, one thread's first large read after the header shows a loader", async (t) => {
  const isScatteredAfter = (key, ...reads) => {
    const streams = streamsIn(SIZE, key);
    for (const [offset, length = MiB, thread = 7] of reads) streams.follow(offset, length, thread);
    return streams.isScattered;
  };
  const [model, header, tensor] = ['llm/model-00001.SafeTensors', [0], [GiB]];
  const reads = (count, step) => Array.from({ length: count }, (_, at) => [GiB + at * step]);
  t.ok(isScatteredAfter(model, header, tensor));
  t.notOk(isScatteredAfter('model.safetensors.tar', header, tensor), 'another kind of file');
  t.notOk(isScatteredAfter(model, header, [MiB]), 'in order');
  t.notOk(isScatteredAfter(model, [2 * GiB], tensor), 'without the header');
  const later = streamsIn(SIZE, model, { hasReadStart: true });
  later.follow(GiB, MiB, 7);
  t.ok(later.isScattered, 'with a header that an earlier load read');
  t.notOk(isScatteredAfter(model, header, [GiB, 64 * KiB]), 'a small read');
  t.notOk(isScatteredAfter(model, header, [GiB, MiB, 8]), "another thread's shard");
  t.notOk(isScatteredAfter(model, header, ...reads(8, GiB)), 'long jumps that go on leading nowhere');
  t.notOk(isScatteredAfter(model, header, ...reads(70, MiB)), 'a tensor that is long enough for read-ahead');
});

t.test('short jumps in a model or checkpoint show a loader, from any threads and in any order', async (t) => {
  const isLoadingAfter = (key, offsets, length = 4 * KiB) => {
    const streams = streamsIn(SIZE, key);
    for (const [thread, offset] of offsets.entries()) streams.follow(offset, length, 7 + thread);
    return streams.isLoadingModel && streams.isScattered;
  };
  const starts = (count, from = 0) => Array.from({ length: count }, (_, at) => from + at * 100 * MiB);
  for (const key of ['a.safetensors', 'a.pt', 'a.PTH', 'a.ckpt', 'pytorch_model.bin', 'llm/pytorch_model-00001.bin'])
    t.ok(isLoadingAfter(key, starts(6)), key);
  for (const key of ['train.bin', 'a.pt.tar', 'script', 'pytorch_model/train.bin', 'a.parquet'])
    t.notOk(isLoadingAfter(key, starts(20)), key);
  t.notOk(isLoadingAfter('a.pt', starts(5)), 'too few');
  t.notOk(isLoadingAfter('a.pt', starts(20, MiB)), 'without the header');
  t.ok(isLoadingAfter('a.pt', [...starts(12), 8 * GiB]), 'one long jump');
  t.notOk(isLoadingAfter('a.pt', [...starts(40), 8 * GiB, 6 * GiB]), 'two');
  const slices = [9, 2, 14, 5, 11, 0, 7].map((slice) => GiB + slice * 7 * MiB);
  t.ok(isLoadingAfter('a.pt', [0, ...slices], MiB), 'the slices of one tensor');
});

t.test('random reads of a checkpoint are next to never taken for a loader', async (t) => {
  const streams = streamsIn(SIZE, 'embeddings.pt', { hasReadStart: true });
  const pages = fc.sample(fc.noBias(fc.nat(SIZE / 4096 - 1)), { ...SEED, numRuns: 100_000 });
  const mistaken = pages.filter((page) => streams.follow(page * 4096, 4096, 7) && streams.isScattered);
  t.ok(mistaken.length < pages.length / 10_000, `${mistaken.length} of ${pages.length}`);
});

t.test('one thread that keeps skipping forward earns a window', async (t) => {
  const windowAfter = (steps, { key = 'data.tar', size = SIZE, affordable = GiB, threadOf = () => 7 } = {}) => {
    const streams = streamsIn(size, key, { affordableSkip: () => affordable });
    let offset = 0;
    const reads = [0, ...steps].map((step, at) => {
      offset += step;
      return streams.follow(offset, 4 * KiB, threadOf(at));
    });
    return windowOf(reads.at(-1), false, true);
  };
  const steps = (count, step = 3 * MiB) => Array(count).fill(step);
  t.ok(windowAfter(steps(4)) > 16 * MiB);
  t.ok(windowAfter(steps(30, 100 * KiB)) > 16 * MiB, 'within blocks');
  t.ok(windowAfter([...steps(2), 4 * KiB, ...steps(2)]) > 0, 'with a read that goes straight on');
  t.equal(windowAfter(steps(3)), 0, 'too few');
  t.equal(windowAfter([...steps(3), -MiB, ...steps(3)]), 0, 'with a step back');
  t.equal(windowAfter(steps(20, 9 * MiB)), 0, 'too long');
  t.equal(windowAfter(steps(8), { size: 32 * MiB }), 0, 'too long for the file');
  t.equal(windowAfter([...steps(20, 8 * MiB), 9 * MiB]), 0, 'too long, also for an established stream');
  t.equal(windowAfter(steps(20), { affordable: 2 * MiB }), 0, 'too long to afford');
  t.equal(windowAfter(steps(20), { threadOf: (at) => 7 + (at % 2) }), 0, 'two threads');
  t.equal(windowAfter(steps(20), { threadOf: () => 0 }), 0, 'an unknown one');
  t.equal(windowAfter(steps(20), { key: 'data.parquet' }), 0, 'a table');
});

t.test('in a file that the cache cannot hold, random runs get their usual length, and little more', async (t) => {
  /** The windows after each MiB of a last run. */
  const windowsAfter = (starts, { fitsCache = false, threadId = 7, mebibytes = 4, length = MiB } = {}) => {
    const streams = streamsIn(SIZE, 'data', { fitsCache });
    const run = (start, count, size) =>
      Array.from({ length: count }, (_, at) => windowOf(streams.follow(start + at * MiB, size, threadId), true) / MiB);
    for (const start of starts.slice(0, -1)) run(start, 4, MiB);
    return run(starts.at(-1), mebibytes, length);
  };
  const far = [5, 2, 7, 3].map((place) => place * GiB);
  t.same(windowsAfter(far), [3, 2, 1, 0]);
  t.equal(windowsAfter(far, { mebibytes: 100 }).at(-1), 96, 'a long run still gets up to speed');
  t.same(windowsAfter(far, { mebibytes: 1, length: 4 * KiB }), [0], 'a small read');
  const isBold = (starts, options) => windowsAfter(starts, options).at(-1) >= 32;
  t.ok(isBold(far.slice(0, 2)), 'too few');
  t.ok(isBold(far, { fitsCache: true }), 'a file that fits');
  t.ok(isBold(far, { threadId: 0 }), 'an unknown thread');
  t.ok(isBold([0, 1, 2, 3].map((chunk) => GiB + chunk * 12 * MiB)), 'jumps that read-ahead would reach');
});

t.test('a thread that takes each run from the middle of another file gets their usual length', async (t) => {
  /** The window at the end of the last of these runs of 4 MiB. */
  const windowAfter = (runs, { key = 'clip.mp4' } = {}) => {
    const acrossFiles = new SamplingAcrossFiles();
    const files = Array.from({ length: 8 }, () => streamsIn(GiB, key, { acrossFiles }));
    const reads = runs.flatMap(({ file, start = 100 * MiB, threadId = 7 }) =>
      [0, 1, 2, 3].map((at) => files[file].follow(start + at * MiB, MiB, threadId)),
    );
    return windowOf(reads.at(-1), true) / MiB;
  };
  const hops = (count, run = {}) => Array.from({ length: count }, (_, file) => ({ file, ...run }));
  const inOneFile = (count) => Array.from({ length: count }, (_, at) => ({ file: 7, start: (at + 1) * 200 * MiB }));
  t.equal(windowAfter(hops(4)), 0);
  t.equal(windowAfter([...hops(5), ...inOneFile(3)]), 0, 'one jump within a file');
  const isBold = (runs, options) => windowAfter(runs, options) >= 32;
  t.ok(isBold([...hops(5), ...inOneFile(4)]), 'two jumps within a file');
  t.ok(isBold(hops(3)), 'too few');
  t.ok(isBold([...hops(5), { file: 7, start: 0 }]), 'the start of a file');
  t.ok(isBold([...hops(5), { file: 7, threadId: 8 }]), 'another thread');
  t.ok(isBold(hops(5, { threadId: 0 })), 'an unknown thread');
  t.ok(isBold([...hops(5, { start: 0 }), { file: 7 }]), 'after runs from the start, which may be read in turns');
  t.ok(isBold([...hops(5, { start: GiB - 4 * MiB }), { file: 7 }]), 'after runs to the end');
  t.ok(isBold(hops(5), { key: 'model.safetensors' }), 'a model');
});

t.test('a full cache or a slow link affords only gaps within a block', async (t) => {
  const skipWith = ({ isEnabled = true, free = GiB, rate = 0, bytesLeft = GiB }) => {
    const cache = { isEnabled, hasFreeRoom: (bytes) => bytes <= free };
    return affordableSkip({ cache, traffic: { rate }, buffers: { blockSize: MiB, budget: () => 64 * MiB } }, bytesLeft);
  };
  t.equal(skipWith({}), 8 * MiB);
  t.equal(skipWith({ free: 63 * MiB }), MiB);
  t.equal(skipWith({ free: 63 * MiB, bytesLeft: 60 * MiB }), 8 * MiB, 'the rest of the file fits');
  t.equal(skipWith({ free: 0, isEnabled: false }), 8 * MiB, 'nothing to evict');
  t.equal(skipWith({ rate: 100 * MiB }), 3 * MiB);
  t.equal(skipWith({ rate: MiB }), MiB);
});

t.test('random reads are next to never taken for skimming', async (t) => {
  for (const size of [16 * MiB, 128 * MiB, SIZE]) {
    const streams = streamsIn(size, 'data');
    const pages = fc.sample(fc.noBias(fc.nat(size / 4096 - 1)), { ...SEED, numRuns: 50_000 });
    const all = new Set(pages.map((page) => streams.follow(page * 4096, 4096, 7)));
    const mistaken = [...all].filter(({ skimsUntil }) => skimsUntil > 0);
    t.ok(mistaken.length < pages.length / 10_000, `${mistaken.length} streams in ${pages.length} reads`);
  }
});
