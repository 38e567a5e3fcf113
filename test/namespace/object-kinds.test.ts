import { readdir, readFile, stat } from 'node:fs/promises';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { mount, run, startBucket } from '../support/index.ts';
import { outcome, text } from './support.ts';

const bucket = await startBucket(t, { deniedKeys: ['denied/secret'] });
const m = await mount(t, bucket, { trybind: 'no', g_tier_DadiMemCacheCapacityMB: 16 });

t.test('a marker is an empty directory', async (t) => {
  await bucket.putAll({ 'marked/empty/': '', 'marked/heavy/': 'a marker with content' });
  t.ok((await stat(m.path('marked/empty'))).isDirectory());
  t.strictSame(await readdir(m.path('marked')), ['empty', 'heavy']);
  t.strictSame(await readdir(m.path('marked/heavy')), []);
});

t.test('an appendable object grows from one open to the next', async (t) => {
  await bucket.put('log', 'one', { type: 'Appendable' });
  t.equal(await text(m.path('log')), 'one');
  await bucket.append('log', ' two');
  t.equal(await text(m.path('log')), 'one two');
});

t.test("a symlink object is a file with its target's size and bytes", async (t) => {
  const content = 'x'.repeat(5000);
  await bucket.putAll({
    target: content,
    'links/good': { symlinkTo: 'target' },
    'links/dangling': { symlinkTo: 'nothing' },
    'links/double': { symlinkTo: 'links/good' },
    'unlisted-link': { symlinkTo: 'target' },
  });
  const { code, stdout } = await run('ls', ['-l', m.path('links')]);
  t.equal(code, 0);
  t.match(stdout, /^-.* 5000 .* good$/m);
  t.notMatch(stdout, /dangling/);
  t.equal(await text(m.path('links/good')), content);
  t.equal(await text(m.path('unlisted-link')), content);
  t.equal(await outcome(text(m.path('links/dangling'))), 'ENOENT');
  t.equal(await outcome(text(m.path('links/double'))), 'EIO');
  await bucket.put('target', 'short');
  t.equal(await text(m.path('links/good')), 'short');
});

t.test('an archived object is listed, and readable once restored', async (t) => {
  await bucket.put('cold/ia', 'ia', { storageClass: 'IA' });
  await bucket.put('cold/archived', 'thawed', { storageClass: 'Archive' });
  t.strictSame(await readdir(m.path('cold')), ['archived', 'ia']);
  t.equal(await text(m.path('cold/ia')), 'ia');
  t.equal(await outcome(text(m.path('cold/archived'))), 'EACCES');
  await bucket.put('cold/archived', 'thawed', { storageClass: 'Archive', restore: 'done' });
  t.equal(await text(m.path('cold/archived')), 'thawed');
});

t.test('a denied object is listed and gives EACCES', async (t) => {
  await bucket.put('denied/secret', 'x');
  t.equal(await outcome(text(m.path('denied/secret'))), 'EACCES');
  t.equal((await run('ls', ['-l', m.path('denied')])).code, 0);
  t.equal(await outcome(text(m.path('denied/secret'))), 'EACCES');
});

t.test('stored gzip is not inflated', async (t) => {
  const stored = gzipSync('text '.repeat(1000));
  await bucket.put('page.html', stored, { contentEncoding: 'gzip' });
  t.strictSame(await readFile(m.path('page.html')), stored);
});

t.test('a mirrored object opens although no listing shows it', async (t) => {
  await bucket.put('mirror/here', 'here');
  await bucket.put('mirror/elsewhere', 'fetched', { mirrored: true });
  t.strictSame(await readdir(m.path('mirror')), ['here']);
  t.equal(await text(m.path('mirror/elsewhere')), 'fetched');
});
