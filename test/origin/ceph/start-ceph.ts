import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdir, writeFile } from 'node:fs/promises';
import aws4 from 'aws4';
import type { Test } from 'tap';
import { eventually, freePort, runOrThrow, scratchOf, tempDir } from '../../support/index.ts';
import type { Store } from '../contract-suite.ts';

const START_TIMEOUT_MS = 60_000;
const credential = { id: 'ceph-test-id', secret: 'ceph-test-secret' };

function configuration(dir: string, fsid: string, monitor: string, gatewayPort: number) {
  return `[global]
fsid = ${fsid}
mon host = ${monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
# The gateway would otherwise insist on encryption, which needs authentication.
ms mon client mode = crc
run dir = ${dir}
crash dir = ${dir}
log file = ${dir}/$name.log
mon cluster log file = ${dir}/cluster.log
mon data = ${dir}/mon
mon data avail crit = 0
osd data = ${dir}/osd
osd objectstore = memstore
osd pool default size = 1
osd pool default pg num = 8
osd crush chooseleaf type = 0
rgw data = ${dir}
rgw frontends = beast endpoint=127.0.0.1:${gatewayPort}
`;
}

/** One monitor, one in-memory OSD and a gateway on loopback, with an empty bucket. Teardown stops them. */
export async function startCeph(t: Test): Promise<Store> {
  const dir = tempDir(t);
  const fsid = randomUUID();
  const monitor = `[v2:127.0.0.1:${await freePort()}]`;
  const port = await freePort();
  const env = { PATH: process.env.PATH ?? '', CEPH_CONF: `${dir}/ceph.conf` };
  const tool = (command: string, ...args: string[]) => runOrThrow(command, args, { env, timeoutMs: START_TIMEOUT_MS });
  const daemon = (command: string, ...args: string[]) => {
    const child = spawn(command, ['-f', ...args], { env, stdio: 'ignore' });
    const exited = once(child, 'exit');
    process.on('exit', () => child.kill('SIGKILL'));
    scratchOf(t).defer(() => child.kill('SIGKILL') && exited);
  };
  await tool('sh', '-c', 'command -v ceph-mon && command -v ceph-osd && command -v radosgw').catch(() => {
    throw new Error('Ceph is not installed. Run: apt-get install --no-install-recommends ceph-mon ceph-osd radosgw');
  });
  await writeFile(env.CEPH_CONF, configuration(dir, fsid, monitor, port));
  await mkdir(`${dir}/osd`);
  await tool('monmaptool', '--create', '--fsid', fsid, '--addv', 'a', monitor, `${dir}/monmap`);
  await tool('ceph-mon', '--mkfs', '-i', 'a', '--monmap', `${dir}/monmap`);
  daemon('ceph-mon', '-i', 'a');
  const osd = randomUUID();
  await tool('ceph', 'osd', 'new', osd);
  await tool('ceph-osd', '--mkfs', '-i', '0', '--osd-uuid', osd);
  daemon('ceph-osd', '-i', '0');
  const keys = ['--access-key', credential.id, '--secret-key', credential.secret];
  await tool('radosgw-admin', 'user', 'create', '--uid', 'test', '--display-name', 'test', ...keys);
  daemon('radosgw');

  const name = 'ceph-bucket';
  const region = 'us-east-1';
  const endpoint = `http://127.0.0.1:${port}`;
  async function send(method: string, key: string, body?: Buffer, extra = {}) {
    const path = `/${name}/${key.split('/').map(encodeURIComponent).join('/')}`;
    const request = { service: 's3', region, host: `127.0.0.1:${port}`, method, path, body, headers: extra };
    const { headers } = aws4.sign(request, { accessKeyId: credential.id, secretAccessKey: credential.secret });
    const response = await fetch(endpoint + path, { method, body, headers } as RequestInit);
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return true;
  }
  await eventually(() => send('PUT', ''), START_TIMEOUT_MS);
  return {
    name,
    region,
    endpoint,
    credential,
    dialect: 's3',
    put: (key, content, traits) =>
      send('PUT', key, Buffer.from(content), traits && { 'Content-Encoding': traits.contentEncoding }),
    delete: (key) => send('DELETE', key),
  };
}
