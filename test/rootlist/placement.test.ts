import fc from 'fast-check';
import t from 'tap';
import { parseRootlist } from '../../rootlist/parse.ts';
import { Placement } from '../../rootlist/placement.ts';

const seeded = { seed: 17980, numRuns: 300 };
const place = (weights) =>
  new Placement(parseRootlist(weights.map((w, n) => `${n}:10.0.${n >> 8}.${n & 255}:17980 weight=${w}`).join('\n')));
const names = (members) => members.map(({ address }) => address).join(' ');
const placements = fc.array(fc.constantFrom(1, 1, 0.001, 2, 7.5, 1e9), { minLength: 2, maxLength: 40 }).map(place);
const check = (t, predicate) =>
  t.doesNotThrow(() => fc.assert(fc.property(placements, fc.string(), fc.nat(), fc.nat(), predicate), seeded));

/** Pearson's statistic in standard deviations from its mean: fair chance keeps it within 4. */
function unevenness(placement, owners) {
  const counts = Map.groupBy(owners, (owner) => owner);
  const total = placement.members.reduce((sum, { weight }) => sum + weight, 0);
  let statistic = 0;
  for (const member of placement.members) {
    const expected = (owners.length * member.weight) / total;
    statistic += ((counts.get(member)?.length ?? 0) - expected) ** 2 / expected;
  }
  const freedom = placement.members.length - 1;
  return (statistic - freedom) / Math.sqrt(2 * freedom);
}

t.test('placement never changes between releases or machines', async (t) => {
  const placement = place([1, 1, 2, 0.5, 1]);
  const ranks = [0, 1, 2, 1e6].map((stripe) =>
    placement
      .rank('models/权重.bin', stripe)
      .map(({ id }) => id)
      .join(''),
  );
  t.same(ranks, ['31024', '02341', '21430', '40123']);
});

t.test('renumbering and reordering move nothing', async (t) => {
  check(t, (placement, key, stripe) => {
    const other = new Placement(placement.members.toReversed().map((member, n) => ({ ...member, id: `n${n}` })));
    return names(other.rank(key, stripe)) === names(placement.rank(key, stripe));
  });
});

t.test('a removal keeps the order of the rest', async (t) => {
  check(t, (placement, key, stripe, pick) => {
    const stays = (member) => member !== placement.members[pick % placement.members.length];
    const smaller = new Placement(placement.members.filter(stays));
    return names(smaller.rank(key, stripe)) === names(placement.rank(key, stripe).filter(stays));
  });
});

t.test('the short cuts agree with the whole order', async (t) => {
  check(t, (placement, key, stripe, pick) => {
    const all = placement.rank(key, stripe);
    const limit = pick % (all.length + 2);
    const accept = ({ id }) => (pick >> (Number(id) % 31)) % 2 === 1;
    return (
      new Set(all).size === placement.members.length &&
      names(placement.rank(key, stripe, limit)) === names(all.slice(0, limit)) &&
      placement.owner(key, stripe) === all[0] &&
      placement.owner(key, stripe, accept) === all.find(accept)
    );
  });
});

t.test('shares follow weights as closely as chance allows', async (t) => {
  const draws = (owner) => Array.from({ length: 20_000 }, (_, n) => owner(n));
  const weighted = place([1, 2, 3, 0.25, 10, 1]);
  t.ok(
    unevenness(
      weighted,
      draws((n) => weighted.owner('big', n)),
    ) < 4,
    'stripes of one file',
  );
  const large = place(Array(1000).fill(1));
  t.ok(
    unevenness(
      large,
      draws((n) => large.owner(`set/${n}.jpg`, 0)),
    ) < 4,
    'small files on 1,000 nodes',
  );
  const equal = place(Array(8).fill(1));
  const orphans = draws((n) => equal.rank('big', n, 2)).filter(([owner]) => owner === equal.members[0]);
  const standIns = orphans.map(([, second]) => second);
  t.ok(unevenness(new Placement(equal.members.slice(1)), standIns) < 4, "a lost node's share");
});
