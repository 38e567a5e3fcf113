import { chmod, mkdir, writeFile } from 'node:fs/promises';
import t from 'tap';
import { readCredentialFile } from '../../agent/origin/credentials/read-file.ts';
import { eventually, runOrThrow, startBucket, tempDir, writeStsFile } from '../support/index.ts';
import { openOrigin, passwdFile, startWorkers } from './support.ts';

const dir = tempDir(t);
const pool = startWorkers(t);
t.jobs = 4;
let files = 0;

async function load(kind: 'passwd_file' | 'sts', content: string | Buffer) {
  const path = `${dir}/${files++}`;
  await writeFile(path, content);
  return (await readCredentialFile({ kind, path }, 'mine')).credentials;
}

const AS_SAVED = [
  (text: string) => text,
  (text: string) => `\ufeff${text}`,
  (text: string) => Buffer.from(`\ufeff${text}\r\n`, 'utf16le'),
  (text: string) => Buffer.from(text, 'utf16le').swap16(),
  (text: string) => `# my key: old\r\n\r\n \t${text.replaceAll('\n', ' \r\n')}\u00a0 \r\n\r\n`,
];
const FIELDS = {
  AccessKeyId: 'id',
  AccessKeySecret: 'hush',
  SecurityToken: 'to//ken',
  Expiration: '2025-12-11T08:37:51Z',
};
const KEY = { accessKeyId: 'id', secret: 'hush', token: undefined, expiresMs: undefined };
const STS = { ...KEY, token: 'to//ken', expiresMs: Date.parse(FIELDS.Expiration) };

t.test('every form loads the same, however it was saved', async (t) => {
  const passwds = ['id:hush', 'id : hush # note', 'other:a:b\nMine:id:hush\nx:y', 'id:hush\nother:a:b\nid:hush'];
  const lower = Object.fromEntries(Object.entries(FIELDS).map(([name, value]) => [name.toLowerCase(), ` ${value}`]));
  const aws = {
    AccessKeyId: 'id',
    SecretAccessKey: 'hush',
    SessionToken: 'to//ken',
    Expiration: '2025-12-11 16:37:51+08:00',
  };
  for (const save of AS_SAVED) {
    for (const text of passwds) t.same(await load('passwd_file', save(text)), KEY);
    for (const json of [FIELDS, lower, { Credentials: aws }])
      t.same(await load('sts', save(JSON.stringify(json, null, 2))), STS);
    const path = `${dir}/${files++}`;
    await mkdir(path);
    for (const [name, value] of Object.entries(FIELDS)) await writeFile(`${path}/${name}`, save(value));
    t.same((await readCredentialFile({ kind: 'sts', path }, 'mine')).credentials, STS);
  }
});

t.test('a bad file is explained without quoting it', async (t) => {
  const json = (changes: object) => JSON.stringify({ ...FIELDS, ...changes });
  const cases = [
    ['passwd_file', '', /no line for the bucket mine/],
    ['passwd_file', 'other:id:hush', /no line for the bucket mine/],
    ['passwd_file', '\nhush', /line 2/],
    ['passwd_file', 'hush:', /line 1/],
    ['passwd_file', 'id:hush\nid2:hush', /several/],
    ['passwd_file', json({}), /g_oss_STSFile/],
    ['passwd_file', 'hush'.repeat(20_000), /larger than the limit/],
    ['sts', 'id:hush', /not valid JSON/],
    ['sts', json({}).slice(0, 45), /not valid JSON/],
    ['sts', 'null', /no usable AccessKeyId/],
    ['sts', json({ SecurityToken: 'hush\r\nx: y' }), /no usable SecurityToken/],
    ['sts', json({ Expiration: 'hush' }), /not a time/],
  ] as const;
  for (const [kind, text, message] of cases) {
    const error = await load(kind, text).catch((error) => error);
    t.match(error, { code: 'BAD_INPUT', message });
    t.notMatch(error.message, 'hush');
  }
  await t.rejects(readCredentialFile({ kind: 'sts', path: `${dir}/none` }, 'mine'), { message: /ENOENT/ });
  await runOrThrow('mkfifo', [`${dir}/pipe`]);
  await t.rejects(readCredentialFile({ kind: 'sts', path: `${dir}/pipe` }, 'mine'), { message: /not a regular file/ });
});

t.test('a broken update keeps the last good credentials', async (t) => {
  const bucket = await startBucket(t);
  await bucket.put('k', 'value');
  const credentials = await passwdFile(t, bucket.credential);
  const { origin, read, logs } = await openOrigin(t, pool, bucket, { credentials });
  await origin.checkAccess('');

  await writeFile(credentials.path, 'garbage');
  t.match(await eventually(() => origin.status().credentialsProblem), /line 1/);
  t.equal(String(await read('k')), 'value');

  await writeFile(credentials.path, `${bucket.credential.id}:half`);
  await eventually(() => !origin.status().credentialsProblem);
  t.equal(String(await read('k')), 'value', 'also when it only looks whole');
  t.match(origin.status().credentialsProblem, /previous ones/);

  await bucket.configure({ credentials: [{ id: bucket.credential.id, secret: 'half' }] });
  t.equal(String(await read('k')), 'value', 'a new key that starts to work late is taken up');
  t.equal(origin.status().credentialsProblem, undefined);
  t.notMatch(logs.join(), bucket.credential.secret);
});

t.test("the file's key is tried again when the previous one loses its rights", async (t) => {
  const bucket = await startBucket(t, { deniedKeys: ['denied'] });
  await bucket.putAll({ k: 'value', denied: 'value' });
  const [previous, next] = [bucket.credential, { id: 'next-id', secret: 'next-secret' }];
  const credentials = await passwdFile(t, previous);
  const { origin, read, logs } = await openOrigin(t, pool, bucket, { credentials });
  await origin.checkAccess('');
  await writeFile(credentials.path, `${next.id}:${next.secret}`);
  await eventually(() => logs.join().includes('Loaded new credentials'));
  t.equal(String(await read('k')), 'value');
  t.match(origin.status().credentialsProblem, /previous ones/);

  await bucket.resetCounts();
  await t.rejects(origin.head('denied'), { code: 'DENIED' });
  t.ok((await bucket.counts()).requests <= 6, 'a denied key does not make the two take turns');
  t.equal(String(await read('k')), 'value');

  await bucket.configure({ credentials: [{ ...previous, prefix: 'elsewhere/' }, next] });
  t.equal(String(await eventually(() => read('k'), 10_000)), 'value');
  t.equal(origin.status().credentialsProblem, undefined);
});

t.test('near expiry and loose permissions are warned of, and a token can prove access', async (t) => {
  const credential = {
    id: 'STS.id',
    secret: 'hush',
    token: 'to/ken+=',
    expiresMs: Math.floor(Date.now() / 1000) * 1000 + 240_000,
  };
  const bucket = await startBucket(t, { credentials: [credential] });
  const path = `${dir}/sts.json`;
  await writeStsFile(path, credential);
  await chmod(path, 0o644);
  const { origin, logs } = await openOrigin(t, pool, bucket, { credentials: { kind: 'sts', path } });
  t.match(logs, [/chmod 600/, /credentials expire at/]);
  t.match(origin.status(), { credentials: 'sts', credentialsExpireMs: credential.expiresMs });
  t.equal(await origin.verifyAccess('', 'b', await origin.proveAccess('', 'b')), true);
});
