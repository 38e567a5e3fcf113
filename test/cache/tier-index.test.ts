import { deepStrictEqual as same } from 'node:assert';
import fc from 'fast-check';
import t from 'tap';
import { IndexStore } from '../../agent/cache/index-store.ts';
import { EVERYTHING, TierIndex } from '../../agent/cache/tier-index.ts';
import { versionId } from '../../agent/object-version.ts';
import { BufferPool } from '../../agent/workers/buffer-pool.ts';
import { runOrThrow, seededBytes, tempDir } from '../support/index.ts';

const [BLOCK, PAGE] = [65536, 4096];
const geometry = new BufferPool(BLOCK, BLOCK, PAGE);
const keyOf = (name, size) => ({ id: versionId('bucket', { key: `${name}`, etag: 'etag', size }), size });
const pagesOf = ({ key, at }) => Math.ceil(geometry.blockLength(key.size, at) / PAGE);
const costOf = (entries) => entries.reduce((sum, entry) => sum + pagesOf(entry) * PAGE, 0);
const nameOf = (block) => `${block.file.id}.${block.index}`;

/** An index beside its model: a list of blocks in order of use. Blocks that have gone stay on offer, as to late work. */
function modelled() {
  const index = new TierIndex(geometry);
  const all = [];
  let held = [];
  const use = (entry) => (held = [...held.filter((other) => other !== entry), entry]);
  const isReadable = (entry) => held.includes(entry) && entry.written;
  const onEntry = (change) => (step) => all.length > 0 && change(all.at(-1 - (step.pick % all.length)), step);
  const steps = {
    reserve({ key, pick, flag: own }) {
      const at = pick % Math.ceil(key.size / BLOCK);
      const checksums = seededBytes(all.length, pagesOf({ key, at }) * 4).toString('latin1');
      const namesakes = held.filter((entry) => entry.key.id === key.id);
      const block = index.reserve(key, at, checksums, own);
      same(
        block === undefined,
        namesakes.some((entry) => entry.key.size !== key.size || entry.at === at),
      );
      if (!block) return;
      const file = namesakes[0]?.file ?? { onDisk: false, trustedAt: undefined, isSettled: false };
      all.push({ key, at, checksums, own, written: false, file, block });
      use(all.at(-1));
    },
    write: onEntry((entry) => {
      index.markWritten(entry.block);
      if (held.includes(entry) && !entry.written) use(Object.assign(entry, { written: true }));
    }),
    touch: onEntry((entry, { flag: own }) => {
      index.touch(entry.block, own);
      if (isReadable(entry)) use(Object.assign(entry, { own }));
    }),
    trust: onEntry((entry, { pick, flag }) => {
      const changes = { onDisk: true, trustedAt: flag ? 1.8e12 + pick / 7 : undefined, isSettled: pick % 2 === 0 };
      for (const file of [entry.file, entry.block.file]) Object.assign(file, changes);
    }),
    remove: onEntry((entry) => {
      same(index.remove(entry.block), held.includes(entry) ? costOf([entry]) : 0);
      held = held.filter((other) => other !== entry);
    }),
    evict({ key, pick, flag: includeOwn }) {
      const [bytes, maxBlocks] = [pick * 2 * PAGE, 1 + (pick % 4)];
      const victims = [];
      const idle = all[pick]?.block.usedAt ?? Infinity;
      const evictable = includeOwn ? { copies: Infinity, own: idle } : { copies: idle, own: 0 };
      for (const entry of inOrder().filter(({ own, block }) => block.usedAt <= evictable[own ? 'own' : 'copies'])) {
        if (costOf(victims) >= bytes || victims.length === maxBlocks) break;
        if (entry.key.id === key.id) use(entry);
        else victims.push(entry);
      }
      const found = index.victims(bytes, maxBlocks, evictable, ({ id }) => id === key.id);
      same(
        found.map(nameOf),
        victims.map(({ block }) => nameOf(block)),
      );
      for (const block of found) index.remove(block);
      held = held.filter((entry) => !victims.includes(entry));
    },
  };
  const inOrder = () => held.filter(isReadable).toSorted((a, b) => a.own - b.own);
  const check = () => {
    same([index.usedBytes, index.writtenBytes], [costOf(held), costOf(inOrder())]);
    same(index.fileCount, new Set(held.map(({ file }) => file)).size);
    same(new Set(all.map(({ block }) => block.file.serial)).size, new Set(all.map(({ file }) => file)).size);
    const order = index.victims(Infinity, Infinity, EVERYTHING, () => false);
    same(
      order.map(nameOf),
      inOrder().map(({ block }) => nameOf(block)),
    );
    for (const entry of all) {
      const { key, at, block, file } = entry;
      const siblings = held.filter((other) => other.file === file);
      same([block.held, block.checksums], [held.includes(entry), entry.checksums]);
      same([block.file.reserved, block.file.written], [siblings.length, siblings.filter(isReadable).length]);
      if (file.onDisk) same(block.file.onDisk, true);
      if (!held.includes(entry)) continue;
      const { serial, onDisk, trustedAt, isSettled } = index.file(key);
      same({ serial, onDisk, trustedAt, isSettled }, { serial: block.file.serial, ...file });
      const found = index.block(key, at);
      same(found && [found.checksums, found.own], entry.written ? [entry.checksums, entry.own] : undefined);
    }
  };
  return { steps, check };
}

t.test('the index agrees with a plain list, also when blocks that have gone are used', async (t) => {
  const keys = [1, 2, PAGE, 5000, 5001, BLOCK, BLOCK + 1, 3 * BLOCK].map((size) => keyOf('key', size));
  // As from a damaged index: one id with several sizes, and ids that share a bucket and decode to the same bits.
  keys.push({ ...keys[0], size: 3 }, { ...keys[0], size: 2 * BLOCK });
  for (const last of 'ABC') keys.push({ id: 'A'.repeat(21) + last, size: 9 });
  const step = fc.record({
    kind: fc.constantFrom(
      'reserve',
      'reserve',
      'reserve',
      'write',
      'write',
      'write',
      'touch',
      'trust',
      'remove',
      'evict',
    ),
    key: fc.constantFrom(...keys),
    pick: fc.nat(11),
    flag: fc.boolean(),
  });
  const property = fc.property(fc.array(step, { minLength: 60, maxLength: 120 }), (script) => {
    const { steps, check } = modelled();
    for (const step of script) {
      steps[step.kind](step);
      check();
    }
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 20261221, numRuns: 30 }));
});

t.test('thousands of files keep their checksums and order while the table grows and shrinks', async (t) => {
  const index = new TierIndex(geometry);
  const entries = Array.from({ length: 6000 }, (_, number) => {
    const key = keyOf(number, 1 + (number % 3) * PAGE);
    return { key, checksums: `${number}`.padStart(4 * pagesOf({ key, at: 0 })) };
  });
  const add = ({ key, checksums }) => index.markWritten(index.reserve(key, 0, checksums, true));
  const { kept, removed } = Object.groupBy(entries, (_, number) => (number % 20 === 0 ? 'kept' : 'removed'));
  entries.forEach(add);
  for (const { key } of removed) index.remove(index.block(key, 0));
  t.notOk(removed.some(({ key }) => index.fileNamed(key.id)));
  removed.forEach(add);
  const order = index.victims(Infinity, Infinity, EVERYTHING, () => false);
  t.equal(order.map(nameOf).join(), [...kept, ...removed].map(({ key }) => `${key.id}.0`).join());
  t.ok(entries.every(({ key, checksums }) => index.block(key, 0).checksums === checksums));
  const { id } = kept[0].key;
  for (const name of ['', id.slice(0, 21), `${id}\0`]) t.notOk(index.fileNamed(name), 'a stray file is not known');
});

t.test('a stored index comes back in the order of writing, and before what is used later', async (t) => {
  const store = await IndexStore.open(tempDir(t));
  t.teardown(() => store.close());
  const places = Array.from({ length: 1500 }, (_, number) => ({
    key: keyOf(number, number % 4 === 0 ? 2 * BLOCK : PAGE),
    at: Number(number % 8 === 0),
    own: number % 3 === 0,
  }));
  const add = (index, place) => index.reserve(place.key, place.at, 'sums'.repeat(pagesOf(place)), place.own);
  const first = new TierIndex(geometry);
  let second = 0;
  // From the clock's very start to times that need more than 32 bits.
  const { restore } = t.capture(Date, 'now', () => second++ * 2 ** 22 * 1000);
  const written = places.map((place) => store.put([add(first, place)]));
  restore();
  await Promise.all(written);

  const index = new TierIndex(geometry);
  await store.load(index, geometry);
  t.same([index.usedBytes, index.writtenBytes], [costOf(places), costOf(places)]);
  const [oldest, ...others] = places;
  index.touch(index.block(oldest.key, oldest.at), oldest.own);
  const added = { key: keyOf('added', PAGE), at: 0, own: false };
  index.markWritten(add(index, added));
  const expected = [...others, oldest, added].toSorted((a, b) => a.own - b.own);
  const order = index.victims(Infinity, Infinity, EVERYTHING, () => false);
  t.equal(order.map(nameOf).join(), expected.map(({ key, at }) => `${key.id}.${at}`).join());
  t.ok(places.every(({ key }) => index.file(key).onDisk));
});

t.test('the index of 100 KiB files takes at most 0.1% of them, also after it has shrunk', async (t) => {
  const [count, size] = [140_000, 102_400];
  const script = `${import.meta.dirname}/../../bench/index-memory.ts`;
  const bytes = Number(await runOrThrow(process.execPath, ['--expose-gc', script, `${count}`, `${size}`, '60000']));
  t.ok(bytes > count * 28 && bytes <= (count * size) / 1000, `${bytes / count} bytes a file`);
});
