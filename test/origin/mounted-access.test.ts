// Ways to reach and be let into a bucket, through real mounts.
import { mkdir, readdir, readFile, rename, symlink, writeFile } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { planMount } from '../../demo/local-mount.ts';
import {
  eventually,
  fileMatchesSeed,
  freePort,
  MOUNT_HELPER,
  mount,
  mountsUnder,
  runOrThrow,
  scratchOf,
  startBucket,
  tempDir,
  tryMount,
  writeStsFile,
} from '../support/index.ts';
import { passwdFile } from './support.ts';

const CONTENT = { size: 9 * MiB + 1, seed: 4 };
const secure = await startBucket(t, { https: true });
await secure.put('model', CONTENT);
t.jobs = 2;

t.test('HTTPS with cut and unranged replies, and a passwd file saved as UTF-16', async (t) => {
  const passwd_file = `${tempDir(t)}/passwd`;
  const { id, secret } = secure.credential;
  await writeFile(passwd_file, `\ufeff# keys\r\n\r\nother:a:b\r\n ${secure.name}:${id}:${secret} \r\n`, 'utf16le');
  await secure.fault({ operation: 'get', cut: true, afterBytes: 700_001, count: 4 });
  await secure.fault({ operation: 'get', ignoreRange: true, count: 2 });
  const m = await mount(t, secure, { passwd_file });
  t.ok(await fileMatchesSeed(m.path('model'), CONTENT));
});

t.test("a public S3 bucket, trusted through the system's store", async (t) => {
  const bucket = await startBucket(t, { https: true, dialect: 's3', anonymous: true, credentials: [] });
  await bucket.put('a b+c/model', CONTENT);
  const m = await mount(t, bucket, { anonymous: '' }, { env: { SSL_CERT_FILE: bucket.caFile ?? '' } });
  t.same(await readdir(m.dir), ['a b+c']);
  t.ok(await fileMatchesSeed(m.path('a b+c/model'), CONTENT));
});

for (const bundle of ['ca-certificates.crt', 'ca-bundle.crt']) {
  t.test(`an authority in the host's ${bundle} is trusted, whichever build of Node runs`, async (t) => {
    const bucket = await startBucket(t, { https: true });
    await bucket.put('hello', 'trusted');
    const certs = tempDir(t);
    await writeFile(`${certs}/${bundle}`, await readFile(bucket.caFile));
    const { args } = await planMount(scratchOf(t), bucket);
    const script = 'mount --bind "$0" /etc/ssl/certs && "$@" && { cat "$3/hello"; umount "$3"; }';
    t.equal(await runOrThrow('unshare', ['--mount', 'sh', '-c', script, certs, MOUNT_HELPER, ...args]), 'trusted');
  });
}

t.test('virtual-hosted requests, as the real services take them', async (t) => {
  const dir = tempDir(t);
  const host = `${secure.name}.store.test`;
  const [key, cert, hosts] = [`${dir}/key.pem`, `${dir}/cert.pem`, `${dir}/hosts`];
  const request = `req -x509 -newkey ed25519 -nodes -subj /CN=${host} -addext subjectAltName=DNS:${host}`;
  await runOrThrow('openssl', [...request.split(' '), '-keyout', key, '-out', cert]);
  await writeFile(hosts, `127.0.0.1 ${host}\n`);
  const bucket = await startBucket(t, {
    tls: { key: await readFile(key, 'utf8'), cert: await readFile(cert, 'utf8') },
  });
  await bucket.put('a b', 'hosted');
  // The name resolves to loopback inside a mount namespace of the test's own.
  const script = 'mount --bind "$0" /etc/hosts && "$@" && { cd "$3"; cat -- *; cd /; umount "$3"; }';
  for (const dialect of ['oss', 's3'] as const) {
    const options = { endpoint: `https://store.test:${bucket.port}` };
    const { args } = await planMount(scratchOf(t), { ...bucket, dialect }, options);
    const command = ['--mount', 'sh', '-c', script, hosts, MOUNT_HELPER, ...args];
    t.equal(await runOrThrow('unshare', command, { env: { NODE_EXTRA_CA_CERTS: cert } }), 'hosted');
  }
});

t.test('a refused mount says why in one line, and leaves nothing', async (t) => {
  const wrongSecret = (await passwdFile(t, { id: secure.credential.id, secret: 'wrong-secret' })).path;
  const refusals = [
    [() => tryMount(t, secure, { passwd_file: wrongSecret }), /SignatureDoesNotMatch.*Check the secret/],
    [() => tryMount(t, { ...secure, name: 'no-such-bucket' }), /NoSuchBucket.*bucket's name/],
    [() => tryMount(t, secure, { region: 'cn-beijing' }), /InvalidArgument.*region=/],
    [() => tryMount(t, secure, {}, { env: {} }), /certificate is not trusted.*NODE_EXTRA_CA_CERTS/],
    [() => tryMount(t, secure, {}, { env: { NODE_EXTRA_CA_CERTS: wrongSecret } }), /CERTS names a file.*no PEM/],
    [() => tryMount(t, secure, {}, { env: { SSL_CERT_FILE: `${wrongSecret}.gone` } }), /FILE names a file that cannot/],
    [async () => tryMount(t, secure, { endpoint: `http://127.0.0.1:${await freePort()}` }), /ECONNREFUSED/],
  ] as const;
  for (const [attempt, message] of refusals) {
    const { code, stderr, dir } = await attempt();
    t.not(code, 0);
    t.match(stderr, message);
    t.equal(stderr.trim().split('\n').length, 1);
    t.notMatch(stderr, /(wrong|local)-secret/);
    t.same(mountsUnder(dir), []);
  }
});

for (const dialect of ['oss', 's3'] as const) {
  t.test(`${dialect}: reads go on while tokens expire and their file is replaced`, async (t) => {
    const token = (turn: number) => ({ id: `STS.${turn}`, secret: `secret-${turn}`, token: `token/${turn}+=` });
    const bucket = await startBucket(t, { dialect, credentials: [token(0)] });
    const dir = tempDir(t);
    const path = `${dir}/sts`;
    await writeStsFile(path, token(0));
    const m = await mount(t, bucket, { g_oss_STSFile: path });

    const refusals = async () =>
      (await bucket.requests()).filter(({ status }) => status === 400 || status === 403).length;
    const byLink = async ({ id, secret, token }) => {
      const files = {
        AccessKeyId: id,
        AccessKeySecret: secret,
        SecurityToken: token,
        Expiration: '2099-01-01T00:00:00Z',
      };
      await mkdir(`${dir}/${id}`);
      for (const [name, value] of Object.entries(files)) await writeFile(`${dir}/${id}/${name}`, value);
      await symlink(id, `${path}.new`);
      await rename(`${path}.new`, path);
    };
    const byRename = (next) => writeStsFile(`${path}.new`, next).then(() => rename(`${path}.new`, path));
    const inPlace = async (next) => {
      await writeFile(path, (await readFile(path)).subarray(0, 30));
      const before = await refusals();
      await eventually(async () => (await refusals()) > before + 1);
      await writeStsFile(path, next);
    };

    for (const [turn, replace] of [byRename, inPlace, byLink, byLink].entries()) {
      await bucket.put(`file-${turn}`, CONTENT);
      await bucket.configure({ credentials: [{ ...token(turn), expiresMs: 0 }, token(turn + 1)] });
      await bucket.resetCounts();
      const reading = fileMatchesSeed(m.path(`file-${turn}`), CONTENT);
      await eventually(refusals);
      await replace(token(turn + 1));
      t.ok(await reading, replace.name);
    }
  });
}
