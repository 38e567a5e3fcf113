import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { AddressBook } from '../../agent/hosts/address-book.ts';
import { MiB } from '../../agent/units.ts';
import { planMount } from '../../demo/local-mount.ts';
import { MOUNT_HELPER, scratchOf, seededBytes, startBucket, tempDir } from '../support/index.ts';
import { inPrivateMounts } from '../support/private-mounts.ts';

const failing = (code) => () => Promise.reject(Object.assign(new Error(code), { code }));
const silent = () => new Promise(() => {});

function bookWith(answer, settings = {}) {
  const dns = { answer: async () => answer, queries: 0 };
  const resolve = () => {
    dns.queries++;
    return dns.answer();
  };
  return { dns, book: new AddressBook('name.test', { freshMs: 0, patienceMs: 50, resolve, ...settings }) };
}

const firstOf = (book, count) => Promise.all(Array.from({ length: count }, async () => (await book.addresses())[0]));

t.test('one look-up serves many connections, which take the addresses in turn', async (t) => {
  const ips = ['192.0.2.1', '192.0.2.2', '192.0.2.3'];
  const { book, dns } = bookWith(ips, { freshMs: 60_000 });
  t.same([await firstOf(book, 3), await firstOf(book, 3), dns.queries], [ips, ips, 1]);
  book.avoid([ips[0]]);
  t.same(new Set(await firstOf(book, 6)), new Set(ips.slice(1)));
  book.doubt();
  await firstOf(book, 3);
  t.equal(dns.queries, 2);
});

t.test("the resolver's first family leads until one of it fails", async (t) => {
  const { book } = bookWith(['2001:db8::1', '2001:db8::2', '192.0.2.1']);
  t.same(new Set(await firstOf(book, 3)), new Set(['2001:db8::1', '2001:db8::2']));
  book.avoid(['2001:db8::1']);
  t.same(await book.addresses(), ['192.0.2.1', '2001:db8::2', '2001:db8::1']);
});

t.test('an answer outlasts a resolver that fails or is silent, but not a denial that is believed', async (t) => {
  const { book, dns } = bookWith(['192.0.2.1'], { believesDenial: true });
  await book.addresses();
  dns.answer = failing('EAI_AGAIN');
  t.same(await book.addresses(), ['192.0.2.1']);
  dns.answer = failing('ENOTFOUND');
  await t.rejects(book.addresses(), { code: 'ENOTFOUND' });
  dns.answer = () => sleep(5, ['192.0.2.2']);
  t.same(await book.addresses(), ['192.0.2.2']);
  Object.assign(dns, { answer: silent, queries: 0 });
  t.same([await firstOf(book, 2), await firstOf(book, 1), dns.queries], [['192.0.2.2', '192.0.2.2'], ['192.0.2.2'], 1]);
});

t.test("the bucket's answer outlasts a denial too", async (t) => {
  const { book, dns } = bookWith(['192.0.2.1'], { believesDenial: false });
  await book.addresses();
  dns.answer = failing('ENOTFOUND');
  t.same(await book.addresses(), ['192.0.2.1']);
});

t.test('with no answer yet, silence ends in an error that names DNS', async (t) => {
  const { book, dns } = bookWith([]);
  dns.answer = silent;
  await t.rejects(book.addresses(), { code: 'EAI_AGAIN' });
});

t.test("a mount passes over a name's address that takes connections and never answers", async (t) => {
  const bucket = await startBucket(t, { host: '127.0.0.3', dialect: 's3' });
  const { port } = new URL(bucket.endpoint);
  const sockets = [];
  const mute = createServer((socket) => sockets.push(socket.on('error', () => {})));
  await once(mute.listen(Number(port), '127.0.0.1'), 'listening');
  t.teardown(() => {
    for (const socket of sockets) socket.destroy();
    mute.close();
  });
  const dir = tempDir(t);
  await bucket.put('large', { size: 32 * MiB, seed: 1 });
  await writeFile(`${dir}/large`, seededBytes(1, 32 * MiB));
  await writeFile(`${dir}/hosts`, '127.0.0.1 store.test\n127.0.0.3 store.test\n');
  await writeFile(`${dir}/nsswitch.conf`, 'hosts: files\n');
  await writeFile(`${dir}/host.conf`, 'multi on\n');
  const { args } = await planMount(scratchOf(t), bucket, { endpoint: `http://store.test:${port}`, path_style: '' });
  const script = `
    for name in hosts nsswitch.conf host.conf; do mount --bind "$1/$name" /etc/$name; done
    "\${@:2}"
    trap 'umount "$4"' EXIT
    cmp "$1/large" "$4/large"`;
  t.has(await inPrivateMounts(script, [dir, MOUNT_HELPER, ...args]), { code: 0 });
  t.ok(sockets.length <= 2, 'the check before the mount and the agent each try it once');
});
