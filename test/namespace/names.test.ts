import { readdir, stat } from 'node:fs/promises';
import t from 'tap';
import { bulkKey, mount, run, runOrThrow, startBucket } from '../support/index.ts';
import { clearListings, openStream, outcome, outwaitKernel, status, text } from './support.ts';

const bucket = await startBucket(t);
const m = await mount(t, bucket);
const list = async (name: string) => (await readdir(m.path(name))).sort();
const putNamed = (keys: string[]) => bucket.putAll(Object.fromEntries(keys.map((key) => [key, key])));

t.afterEach(async () => {
  await bucket.configure({ pageSize: 1000, emptyPages: false });
  await bucket.clearFaults();
});

t.test('keys that cannot be paths do not show', async (t) => {
  await putNamed(['d/', 'd/ok', 'd//x', 'd/../y', 'd/./z', '/lead', 'd/n\0l']);
  t.strictSame(await run('find', ['.', '-type', 'f'], { cwd: m.dir }), { code: 0, stdout: './d/ok\n', stderr: '' });
  t.match(await text((await status(m)).log_file), /Left out keys/);
});

t.test('odd names are listed exactly, and each reads its own bytes', async (t) => {
  const plain = ['a b', 'a+b', 'a%20b', '100%', 'e&<', '007', ' lead', 'trail ', '...', '-', '\\x', '"\'', '1e3'];
  const exotic = ['c\x01d', 'c\rd', 'c\nd', 'c\r\nd', '\t', '\ufeffbom', '\ufffd', '\uff5e', '😀', 'é', 'e\u0301'];
  const names = [...plain, ...exotic];
  await putNamed([...names, 'd#1/x?y'].flatMap((name) => [`odd/${name}`, `unlisted/${name}`]));
  t.strictSame(await list('odd'), [...names, 'd#1'].sort());
  t.strictSame(await list('odd/d#1'), ['x?y']);
  for (const key of [...names, 'd#1/x?y'].flatMap((name) => [`odd/${name}`, `unlisted/${name}`])) {
    t.equal(await text(m.path(key)), key, JSON.stringify(key));
  }
  const notUtf8 = Buffer.concat([Buffer.from(m.path('odd/')), Buffer.of(0xff)]);
  t.equal(await outcome(stat(notUtf8)), 'ENOENT', 'a name that is not UTF-8 does not lead to U+FFFD');
});

t.test('long names are whole', async (t) => {
  const names = ['a'.repeat(255), 'b'.repeat(256), 'c'.repeat(1000), 'ok', '长'.repeat(339)];
  await putNamed(names.map((name) => `long/${name}`));
  t.match(await run('ls', ['-l', m.path('long')]), { code: 0, stderr: /^$/ });
  t.strictSame(await list('long'), names);
  for (const name of names) t.equal(await text(m.path(`long/${name}`)), `long/${name}`);
  t.equal(await outcome(stat(m.path(`long/${'d'.repeat(1020)}`))), 'ENOENT', 'longer than any key');
});

t.test('a directory hides the file of its name, wherever pages end', async (t) => {
  for (const pageSize of [1, 2, 3, 4, 5]) {
    await putNamed(['a', 'a-b', 'a.c', 'a/x', 'a0'].map((name) => `pages${pageSize}/${name}`));
    await bucket.configure({ pageSize });
    const entries = await readdir(m.path(`pages${pageSize}`), { withFileTypes: true });
    const shown = entries.map((entry) => entry.name + (entry.isDirectory() ? '/' : '')).sort();
    t.strictSame(shown, ['a-b', 'a.c', 'a/', 'a0']);
  }
  await putNamed(['both/a', 'both/a/x']);
  await bucket.configure({ emptyPages: true });
  t.equal(await text(m.path('both/a/x')), 'both/a/x', 'also with no listing, and after an empty page');
});

t.test('empty truncated pages do not end a listing', async (t) => {
  await bucket.putBulk({ prefix: 'gaps/', count: 2500, size: 1 });
  await bucket.configure({ emptyPages: true });
  t.equal(new Set(await list('gaps')).size, 2500);
});

t.test('a listing whose second page fails is an error, and is not kept', async (t) => {
  await bucket.putBulk({ prefix: 'broken/', count: 1500, size: 1 });
  // An error that is not retried spares the test the wait for a deadline.
  await bucket.fault({ operation: 'list', laterPages: true, status: 404, code: 'NoSuchBucket' });
  t.equal(await outcome(list('broken')), 'EIO');
  t.equal(await outcome(list('broken')), 'EIO');
  await bucket.clearFaults();
  t.equal((await list('broken')).length, 1500);
});

t.test('a failure is never a missing file', async (t) => {
  await putNamed(['failing/file', 'failing/dir/x']);
  await stat(m.path('failing'));
  await bucket.fault({ operation: 'head', status: 404, code: 'NoSuchBucket' });
  t.equal(await outcome(stat(m.path('failing/file'))), 'EIO');
  t.ok((await stat(m.path('failing/dir'))).isDirectory(), 'a directory needs no HEAD');
  await bucket.clearFaults();
  await bucket.fault({ operation: 'list', status: 404, code: 'NoSuchBucket' });
  t.equal(await outcome(stat(m.path('failing/other'))), 'EIO');
});

t.test('ls -l of 20,001 files makes a request for each page and none for a file', async (t) => {
  await bucket.putBulk({ prefix: 'many/', count: 20_001, size: 7 });
  await stat(m.path('many'));
  await bucket.resetCounts();
  const lines = (await runOrThrow('ls', ['-l', m.path('many')])).split('\n');
  t.equal(lines.filter((line) => / 7 /.test(line)).length, 20_001);
  await outwaitKernel();
  await stat(m.path(bulkKey('many/', 12_345)));
  const { head, get, list } = await bucket.counts();
  t.strictSame({ head, get }, { head: 0, get: 0 });
  t.ok(list >= 21 && list <= 26, `${list} list requests`);
});

t.test('opening one file does not list its siblings', async (t) => {
  await bucket.putBulk({ prefix: 'crowd/', count: 50_000, size: 1 });
  await stat(m.path('crowd'));
  await bucket.resetCounts();
  await text(m.path(bulkKey('crowd/', 49_999)));
  const lists = (await bucket.requests()).filter(({ operation }) => operation === 'list');
  t.strictSame(lists.map(({ key }) => key).sort(), [`${bulkKey('crowd/', 49_999)}/`]);
});

t.test('telldir, seekdir and rewinddir', async (t) => {
  await bucket.putBulk({ prefix: 'seek/', count: 3000, size: 1 });
  using stream = openStream(m.path('seek'));
  const head = stream.names(1234);
  const offset = stream.tell();
  const tail = stream.names();
  t.equal(new Set([...head, ...tail]).size, 3002);
  stream.seek(offset);
  t.strictSame(stream.names(), tail);
  await bucket.put('seek/new', '');
  await clearListings(m);
  stream.rewind();
  t.strictSame(stream.names(), [...head, ...tail, 'new']);
});

t.test('inode numbers equal d_ino, and depend on nothing but the key', async (t) => {
  const names = ['x', 'y', 'z', 'sub'];
  await putNamed(['ino/x', 'ino/y', 'ino/z', 'ino/sub/w']);
  const inodeOf = async (path: string) => (await stat(path, { bigint: true })).ino;
  using stream = openStream(m.path('ino'));
  const listed = new Map(stream.entries().map(({ name, inode }) => [name, inode]));
  t.equal(new Set(listed.values()).size, 6);
  for (const name of [...names, '.', '..']) t.equal(await inodeOf(m.path(`ino/${name}`)), listed.get(name), name);

  await bucket.put('ino/x', 'replaced');
  const other = await mount(t, bucket, {}, { prefix: 'ino' });
  for (const name of names.toReversed()) t.equal(await inodeOf(other.path(name)), listed.get(name), name);
});
