import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import t from 'tap';
import { bareEntry, fileEntry } from '../../agent/namespace/entry.ts';
import { ListedEntries } from '../../agent/namespace/listed-entries.ts';

const stamp = { askedAt: 1, expiresAt: 2 };
const names = fc.uniqueArray(fc.string({ unit: 'binary', minLength: 1, maxLength: 4 }), { maxLength: 40, size: 'max' });

t.test('entries in any order are found by position and by key, until they leave the window', async (t) => {
  const property = fc.property(names, fc.integer({ min: 1, max: 7 }), fc.nat(40), (names, pageSize, window) => {
    const all = names.map((name, index) =>
      index % 3 === 0
        ? bareEntry('directory', `目/${name}`, stamp)
        : fileEntry({ key: `目/${name}`, etag: `é${index}`, size: 2 ** 42 + index, modifiedMs: index }, stamp),
    );
    const entries = new ListedEntries('目/');
    for (let at = 0; at < all.length; at += pageSize) entries.append(all.slice(at, at + pageSize), stamp);
    entries.keepLast(window);
    const isRight = (entry, position: number) => {
      const expected = position < entries.start ? undefined : entry;
      const found = [entries.at(position), entries.find(entry.key), entries.positionOf(entry.key)];
      return isDeepStrictEqual(found, [expected, expected, expected && position]);
    };
    const held = entries.end - entries.start;
    const isWindowRight = held >= Math.min(window, all.length) && held < window + pageSize;
    const directories = all.slice(entries.start).flatMap(({ kind, key }) => (kind === 'directory' ? `${key}/` : []));
    const goesThrough = (direction, order) =>
      [undefined, ...order].every((after, at) =>
        isDeepStrictEqual([...entries.directories(direction, after)], order.slice(at)),
      );
    if (!goesThrough(1, directories) || !goesThrough(-1, directories.toReversed())) return false;
    return isWindowRight && all.every(isRight) && !entries.at(all.length) && !entries.find('目/absent');
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 300 }));
});

t.test('a search is saved only where it could find nothing newer', async (t) => {
  const file = (key, etag, askedAt) => fileEntry({ key, etag, size: 1, modifiedMs: 0 }, { askedAt, expiresAt: 9 });
  const entries = new ListedEntries('');
  entries.append([file('a', 'old', 1), file('b', 'old', 1)], { askedAt: 1, expiresAt: 9 });
  entries.append([file('c', 'old', 3)], { askedAt: 3, expiresAt: 9 });
  entries.correct(file('b', 'new', 4), 9);
  t.same(
    ['a', 'b', 'c'].map((key) => entries.find(key, 2)?.etag),
    [undefined, 'new', 'old'],
  );
});
