import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { pino } from 'pino';
import type { Test } from 'tap';
import type { ObjectVersion } from '../../agent/object-version.ts';
import { createOrigin } from '../../agent/origin/create-origin.ts';
import type { BucketRequest, ListRequest, OriginSettings } from '../../agent/origin/origin.ts';
import { KiB, MiB } from '../../agent/units.ts';
import { WorkerPool } from '../../agent/workers/pool.ts';
import { Transfer } from '../../agent/workers/transfer.ts';
import { DEFAULT_CREDENTIAL } from '../../demo/bucket/settings.ts';
import type { MountableBucket } from '../../demo/local-mount.ts';
import { scratchOf, tempDir } from '../support/index.ts';

export const PAGE_SIZE = 16 * KiB;
/** Left zero after each target, to catch a write that runs over. */
const GAP = 64;

/** A worker and its memory, which is handed out once and so always starts as zeros. */
export function startWorkers(t: Test) {
  const shared = new SharedArrayBuffer(1024 * MiB);
  const memory = Buffer.from(shared);
  const workers = new WorkerPool(shared, 1);
  scratchOf(t).defer(() => workers.close());
  let next = 0;
  function transferOf(version: ObjectVersion, offset = 0, length = version.size - offset, targetSize = MiB) {
    const targets = Array.from({ length: Math.ceil(length / targetSize) }, (_, index) => {
      const size = Math.min(targetSize, length - index * targetSize);
      const target = { at: next, length: size, checksumsAt: next + size + GAP };
      next = target.checksumsAt + Math.ceil(size / PAGE_SIZE) * 4;
      return target;
    });
    const transfer = new Transfer(version, offset, targets, PAGE_SIZE, () => {});
    const bytes = () => Buffer.concat(targets.map(({ at, length }) => memory.subarray(at, at + length)));
    const overran = () =>
      targets.some(({ checksumsAt }) => memory.subarray(checksumsAt - GAP, checksumsAt).some(Boolean));
    return { transfer, targets, bytes, overran };
  }
  return { workers, memory, transferOf };
}

export type Workers = ReturnType<typeof startWorkers>;

export async function passwdFile(t: Test, { id, secret }: { id: string; secret: string }) {
  const path = `${tempDir(t)}/passwd`;
  await writeFile(path, `${id}:${secret}\n`, { mode: 0o600 });
  return { kind: 'passwd_file', path } as const;
}

export async function openOrigin(
  t: Test,
  pool: Workers,
  bucket: MountableBucket,
  overrides: Partial<OriginSettings> = {},
) {
  const settings: OriginSettings = {
    protocol: bucket.dialect,
    bucket: bucket.name,
    endpoint: bucket.endpoint,
    region: bucket.region,
    pathStyle: true,
    credentials: await passwdFile(t, bucket.credential),
    mirroring: false,
    ...overrides,
  };
  const logs: string[] = [];
  const requests: BucketRequest[] = [];
  const log = pino({ level: 'debug' }, { write: (line) => void logs.push(line) });
  const origin = await createOrigin(settings, { workers: pool.workers, log, onRequest: (made) => requests.push(made) });
  scratchOf(t).defer(() => origin.close());

  async function find(key: string) {
    const info = await origin.head(key);
    if (!info) throw new Error(`${key} is missing`);
    return info;
  }
  async function read(what: string | ObjectVersion, offset?: number, length?: number, targetSize?: number) {
    const version = typeof what === 'string' ? await find(what) : what;
    const { transfer, bytes, overran } = pool.transferOf(version, offset, length, targetSize);
    await origin.fill(transfer);
    if (overran()) throw new Error('bytes landed outside the targets');
    return bytes();
  }
  async function listAll(request: ListRequest) {
    const pages = [await origin.list(request)];
    for (let token = pages[0]?.nextToken; token; token = pages.at(-1)?.nextToken) {
      pages.push(await origin.list({ ...request, token }));
    }
    const objects = pages.flatMap((page) => page.objects);
    return { objects, keys: objects.map(({ key }) => key), prefixes: pages.flatMap((page) => page.prefixes) };
  }
  return { origin, logs, requests, find, read, listAll };
}

/** A server that answers each request with whatever `answer` writes, for replies that no bucket would give. */
export async function scriptedBucket(t: Test, answer: (socket: Socket, request: string, count: number) => void) {
  const sockets: Socket[] = [];
  let count = 0;
  const server = createServer((socket) => {
    sockets.push(socket);
    socket.on('error', () => {}).on('data', (request) => answer(socket, request.toString('latin1'), count++));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scratchOf(t).defer(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return {
    name: 'scripted',
    region: 'here',
    dialect: 'oss',
    endpoint,
    credential: DEFAULT_CREDENTIAL,
    sockets,
  } as const;
}

export function httpReply(status: number, headers: Record<string, string | number | undefined>, body = '') {
  const lines = Object.entries({ 'Content-Length': body.length, ...headers })
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}: ${value}\r\n`);
  return Buffer.from(`HTTP/1.1 ${status} Reason\r\n${lines.join('')}\r\n${body}`, 'latin1');
}
