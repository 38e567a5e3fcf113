import fc from 'fast-check';
import t from 'tap';
import { compareKeys, fingerprint } from '../../agent/namespace/names.ts';
import { ShadowFilter } from '../../agent/namespace/shadowing.ts';

const RUNS = { seed: 1, numRuns: 500 };
const name = fc.string({ unit: fc.constantFrom('a', '-', '.', '0', ' ', '\uff5e', '😀'), minLength: 1, maxLength: 3 });
const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

function filter(keys: string[], pageSize: number) {
  const shadows = new ShadowFilter();
  const shown: string[] = [];
  for (let at = 0; at <= keys.length; at += pageSize) {
    const page = keys.slice(at, at + pageSize);
    const children = shadows.accept({
      objects: page.filter((key) => !key.endsWith('/')).map((key) => ({ key })),
      prefixes: page.filter((key) => key.endsWith('/')),
      nextToken: at + pageSize > keys.length ? undefined : 'more',
    });
    shown.push(...children.map((child) => child.key ?? child));
  }
  return shown;
}

t.test('keys compare as their UTF-8 bytes do', async (t) => {
  const property = fc.property(name, name, (a, b) => Math.sign(compareKeys(a, b)) === byBytes(a, b));
  t.doesNotThrow(() => fc.assert(property, RUNS));
});

t.test('every name shows once, in an order that does not depend on the pages', async (t) => {
  const names = fc.uniqueArray(name, { maxLength: 40, size: 'max' });
  const property = fc.property(names, names, fc.integer({ min: 1, max: 6 }), (files, directories, pageSize) => {
    const prefixes = directories.map((directory) => `${directory}/`);
    const keys = [...files, ...prefixes].sort(byBytes);
    const expected = [...files.filter((file) => !directories.includes(file)), ...prefixes];
    const shown = filter(keys, pageSize);
    return shown.toSorted().join('|') === expected.sort().join('|') && shown.join('|') === filter(keys, 1000).join('|');
  });
  t.doesNotThrow(() => fc.assert(property, RUNS));
});

t.test('inode numbers of similar keys differ, and stay as they were released', async (t) => {
  const numbers = Array.from({ length: 200_000 }, (_, index) => fingerprint(`train/${index % 500}/${index}.jpg`));
  t.equal(new Set(numbers).size, numbers.length);
  t.ok(numbers.every(Number.isSafeInteger));
  t.equal(fingerprint('a-b'), 3790898014341885);
});
