import fc from 'fast-check';
import t from 'tap';
import { formatRootlist, inheritLists, listsBefore } from '../../agent/peers/list-text.ts';
import { stripeName } from '../../agent/peers/routing/ask.ts';
import { Membership } from '../../agent/peers/routing/membership.ts';
import { Redirects } from '../../agent/peers/routing/redirects.ts';
import { Router } from '../../agent/peers/routing/router.ts';
import { WaitGuard } from '../../agent/peers/routing/wait-guard.ts';
import { GiB, MiB, STRIPE_SIZE } from '../../agent/units.ts';
import { parseRootlist } from '../../rootlist/parse.ts';

const version = { key: 'k', etag: 'e', size: STRIPE_SIZE };
const members = parseRootlist([1, 2, 3, 4, 5, 6].map((n) => `${n}:node${n}:1 zone=z${n % 2}`).join('\n'));
const ranked = new Membership(members).placement.rank('k', 0);
const [first, second, third] = ranked.map(({ address }) => address);
const unzoned = members.map((member) => ({ ...member, zone: undefined }));

/** Runs one fill, with `answer` playing the peers. */
async function route(self, answer, { purpose = 'reader', role = 0, membership = new Membership(unzoned) } = {}) {
  const asked = [];
  const ask = async ({ address }, _transfer, how) => {
    asked.push({ address, ...how });
    const reply = answer(address, how);
    return typeof reply === 'string' ? { kind: reply } : reply;
  };
  const usable = { isUsable: () => true, isWorthAsking: () => true, dial() {} };
  const router = new Router({ self, role, membership, guard: new WaitGuard(), ...usable, ask, now: () => 0 });
  const outcome = await router.fill({ version, offset: 0, received: 0 }, purpose);
  return { outcome, asked, path: asked.map(({ address, effort }) => `${effort} ${address}`) };
}

t.test('a node asked as owner never forwards, whatever its own list says', async (t) => {
  for (const { address } of members) {
    const { outcome, asked } = await route(address, () => 'not-held', { purpose: 'owner' });
    t.ok(outcome === 'owner' && asked.every(({ effort, via }) => effort === 'held' && !via));
  }
});

t.test('failed members are passed over in rank order, down to this node', async (t) => {
  const { outcome, asked } = await route(third, () => 'failed');
  t.equal(outcome, 'failed');
  t.same(asked, [
    { address: first, effort: 'owner', standIn: false },
    { address: second, effort: 'owner', standIn: true },
  ]);
  t.same((await route(third, () => 'done', { role: 1 })).asked, [], 'role 1 asks nobody');
});

t.test('a stand-in keeps a stripe only while peers go on asking it', async (t) => {
  let now = 1000;
  const router = new Router({
    self: second,
    role: 0,
    membership: new Membership(unzoned),
    isUsable: () => true,
    now: () => now,
  });
  const keepsAfter = (minutes) => {
    now += minutes * 60_000;
    return router.keeps(version, 0);
  };
  t.notOk(keepsAfter(0));
  router.noteAsked(stripeName(version, 0), true);
  t.ok(keepsAfter(9));
  router.noteAsked(stripeName(version, 0), true);
  t.ok(keepsAfter(9));
  t.notOk(keepsAfter(2));
});

t.test("a reader asks its zone's owner, and the owner itself if that one cannot help", async (t) => {
  const [relay, , reader] = ranked.filter(({ zone }) => zone !== ranked[0].zone).map(({ address }) => address);
  const membership = new Membership(members);
  const answer = (_address, { effort }) => (effort === 'relay' ? 'declined' : 'done');
  t.same((await route(reader, answer, { membership })).path, [`relay ${relay}`, `owner ${first}`]);
  t.same((await route(relay, answer, { membership, purpose: 'relay' })).path, [`owner ${first}`]);
});

t.test('a redirect that misses leads back to the owner, never to the bucket', async (t) => {
  for (const miss of ['not-held', 'failed', 'declined', 'out-of-scope']) {
    const answer = (address, { direct }) =>
      address !== first ? miss : direct ? 'done' : { kind: 'redirect', to: second };
    const { outcome, asked } = await route(third, answer);
    t.equal(outcome, 'done');
    t.match(asked.at(1), { address: second, effort: 'held', via: first });
    t.match(asked.at(-1), { address: first, missed: second, direct: true });
  }
  const endless = await route(third, () => ({ kind: 'redirect', to: 'stranger:1' }));
  t.ok(endless.outcome === 'failed' && endless.asked.every(({ address }) => address === first));
});

t.test('a node that replaces another learns from a peer who held its stripes', async (t) => {
  const after = unzoned.filter(({ address }) => address !== first);
  const veteran = new Membership(unzoned);
  veteran.update(after);
  const membership = new Membership(after);
  const answer = (address) => {
    inheritLists(membership, listsBefore(veteran, membership.digest));
    return address === first ? 'done' : 'not-held';
  };
  t.match(await route(second, answer, { membership }), { outcome: 'done', path: [`held ${third}`, `held ${first}`] });
  const odd = parseRootlist('1:[::1]:5 zone=a weight=2.5\n2:host:6');
  t.same(parseRootlist(formatRootlist(odd)), odd);
});

t.test('an asker is only ever sent to a member that asked for those bytes before it first did', async (t) => {
  const ask = fc.record({ asker: fc.nat(7), block: fc.nat(7), blocks: fc.integer({ min: 1, max: 8 }) });
  let redirected = 0;
  const property = fc.property(fc.array(ask, { maxLength: 40 }), (asks) => {
    const redirects = new Redirects(() => 0);
    const held = new Map();
    return asks.every(({ asker, block, blocks }) => {
      const wanted = Array.from({ length: Math.min(blocks, 8 - block) }, (_, index) => block + index);
      const range = { version, offset: block * MiB, length: wanted.length * MiB };
      const to = redirects.decide({ asker: `n${asker}`, serves: true, backlog: 0, ...range }, GiB, undefined);
      held.set(`n${asker}`, [...(held.get(`n${asker}`) ?? []), ...wanted]);
      if (!to) return true;
      redirected++;
      const order = [...held.keys()];
      return order.indexOf(to) < order.indexOf(`n${asker}`) && wanted.every((index) => held.get(to).includes(index));
    });
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
  t.ok(redirected > 100);
});

t.test('in a crowd, a short range goes to a busier holder rather than a much deeper one', async (t) => {
  const holderAfter = (askers) => {
    const redirects = new Redirects(() => 0);
    const ask = (asker, backlog, direct = false) =>
      redirects.decide({ asker, serves: true, backlog, direct, version, offset: 0, length: MiB }, GiB, undefined);
    for (let index = 0; index < askers; index++) ask(`deep${index}`, index < askers - 1 ? 20 * MiB : 0);
    ask('shallow', 6 * MiB, true);
    return ask('last', 0);
  };
  t.same([holderAfter(12), holderAfter(16)], ['deep11', 'shallow']);
});

t.test('a redirected peer waits only on fetches from the source that sent it', async (t) => {
  const guard = new WaitGuard();
  let cuts = 0;
  using _fetch = guard.fetchFrom('stripe', first);
  t.same(
    [first, second, undefined].map((via) => guard.mayFollow('stripe', via)),
    [true, false, false],
  );
  using _follower = guard.follow('stripe', first, () => cuts++);
  guard.fetchFrom('stripe', first)[Symbol.dispose]();
  guard.fetchFrom('another', second)[Symbol.dispose]();
  t.equal(cuts, 0);
  guard.fetchFrom('stripe', second)[Symbol.dispose]();
  t.equal(cuts, 1, 'and is cut loose when one turns to a stand-in, which may be that very peer');
});
