// `npm run test:ceph`: the origin's suite and a mount against a real S3 server.
import { readdir, readFile } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../../agent/units.ts';
import { fileMatchesSeed, mount, scratchOf, seededBytes } from '../../support/index.ts';
import { contractSuite, ODD_NAMES } from '../contract-suite.ts';
import { startWorkers } from '../support.ts';
import { startCeph } from './start-ceph.ts';

t.setTimeout(300_000);
const ceph = await startCeph(t).catch(async (error) => {
  await scratchOf(t).close();
  throw error;
});

t.test("the origin's suite", (t) => contractSuite(t, startWorkers(t), ceph));

t.test('a mount', async (t) => {
  const model = { size: 40 * MiB + 1, seed: 2 };
  const names = ODD_NAMES.filter((name) => name.length < 256);
  await ceph.put('mounted/model', seededBytes(model.seed, model.size));
  for (const name of names) await ceph.put(`mounted/odd/${name}`, name);
  const m = await mount(t, ceph, { g_tier_DadiMemCacheCapacityMB: 64 }, { prefix: 'mounted' });

  t.same((await readdir(m.dir)).sort(), ['model', 'odd']);
  t.same((await readdir(m.path('odd'))).sort(), names.toSorted());
  for (const name of names) t.equal(await readFile(m.path(`odd/${name}`), 'utf8'), name);
  t.ok(await fileMatchesSeed(m.path('model'), model));
  await ceph.put('mounted/model', 'replaced');
  t.equal(await readFile(m.path('model'), 'utf8'), 'replaced');
  await t.rejects(readFile(m.path('nothing')), { code: 'ENOENT' });
});
