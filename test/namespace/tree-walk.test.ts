import fc from 'fast-check';
import t from 'tap';
import { bareEntry } from '../../agent/namespace/entry.ts';
import { ListedEntries } from '../../agent/namespace/listed-entries.ts';
import { TreeWalk } from '../../agent/namespace/tree-walk.ts';

const stamp = { askedAt: 1, expiresAt: 2 };

/** A tree with these numbers of directories at each depth, and its depth-first order. */
function treeOf(widths, isBackward = false) {
  const listings = new Map();
  const build = (prefix, [width = 0, ...deeper]) => {
    const keys = Array.from({ length: width }, (_, index) => `${prefix}${100 + index}`);
    listings.set(prefix, new ListedEntries(prefix));
    listings.get(prefix).append(
      keys.map((key) => bareEntry('directory', key, stamp)),
      stamp,
    );
    return [prefix, ...(isBackward ? keys.toReversed() : keys).flatMap((key) => build(`${key}/`, deeper))];
  };
  const order = build('', widths);
  return { order, walk: new TreeWalk((prefix) => listings.get(prefix)) };
}

/** Lists the directories `gapMs` apart, and gives what was expected after each. */
function expectations(walk, order, gapMs = 1) {
  let expected = [];
  return order.map((prefix, index) => {
    walk.follow(prefix, expected.includes(prefix), index * gapMs);
    expected = walk.expected(index * gapMs);
    return expected;
  });
}

t.test('what is expected of a walk in either direction is what it lists next', async (t) => {
  let longest = 0;
  const widths = fc.array(fc.integer({ min: 1, max: 7 }), { minLength: 1, maxLength: 3 });
  const property = fc.property(widths, fc.boolean(), (widths, isBackward) => {
    const { order, walk } = treeOf(widths, isBackward);
    return expectations(walk, order).every((expected, index) => {
      longest = Math.max(longest, expected.length);
      return expected.every((prefix, ahead) => prefix === order[index + 1 + ahead]);
    });
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
  t.equal(longest, 32);
});

t.test('a walk is expected to go no deeper than it has, and no further than its pace allows', async (t) => {
  const after = (gapMs, pick = (order) => order) => {
    const { order, walk } = treeOf([60, 2]);
    return expectations(walk, pick(order.filter((prefix) => prefix.length === 4)).slice(0, 20), gapMs);
  };
  const fast = after(1);
  t.same(fast.slice(0, 4), [[], [], [], ['104/', '105/', '106/', '107/', '108/', '109/']]);
  t.equal(after(300).at(-1).length, 8);
  t.same(after(600).flat(), []);
  t.same(after(1, (order) => order.filter((_, index) => index % 2 === 0)).flat(), [], 'jumps are no walk');
});
