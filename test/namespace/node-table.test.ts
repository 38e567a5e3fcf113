import { statSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { fileEntry } from '../../agent/namespace/entry.ts';
import { NodeTable } from '../../agent/namespace/node-table.ts';
import { MiB } from '../../agent/units.ts';
import { tempDir } from '../support/index.ts';

const entry = (key: string, etag = 'e') =>
  fileEntry({ key, etag, size: 2 ** 40 + key.length, modifiedMs: 1e12 }, { askedAt: 1, expiresAt: 1 });
const contents = (table: NodeTable) => JSON.stringify([...table.all()]);

t.test('the next process finds the same nodes, through growth and shrinking', async (t) => {
  const dir = tempDir(t);
  let table = new NodeTable(dir, '');
  const reopen = () => {
    const before = contents(table);
    table.close();
    table = new NodeTable(dir, '');
    t.ok(contents(table) === before, `${table.size} nodes`);
  };
  for (let index = 0; index < 30_000; index++) table.acquire(entry(`目录/${index}`));
  const old = table.acquire(entry('目录/7'));
  Object.assign(old, { opens: 2, backingId: 9, backingPrint: 2 ** 52 + 1 });
  table.retire(old);
  const renewed = table.acquire(entry('目录/7'));
  const replaced = table.acquire(entry('目录/8', 'other'));
  t.equal(new Set([old.id, renewed.id, replaced.id]).size, 3);
  reopen();
  t.equal(table.acquire(entry('目录/7')).id, renewed.id);
  t.equal(table.acquire(entry('目录/8', 'other')).id, replaced.id);
  t.ok(statSync(`${dir}/nodes`).size > 2 * MiB);

  for (const node of table.all()) table.forget(node, 1);
  t.strictSame(
    [...table.all()].map(({ id }) => id),
    [old.id, renewed.id, replaced.id],
  );
  reopen();
  for (let index = 0; index < 30_000; index++) table.forget(table.acquire(entry(`passing/${index}`)), 1);
  t.ok(statSync(`${dir}/nodes`).size < MiB, 'the journal is bounded by the nodes that are left');
  reopen();
  table.close();
});

t.test('a journal of another format is refused', async (t) => {
  const dir = tempDir(t);
  writeFileSync(`${dir}/nodes`, Uint32Array.of(99));
  t.throws(() => new NodeTable(dir, ''), /format 99\. Unmount and mount again/);
});
