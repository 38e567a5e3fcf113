// What the wire gives with no file system on it. Each receiver reads into one buffer and keeps nothing.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import aws4 from 'aws4';
import { MiB, STRIPE_SIZE } from '../agent/units.ts';
import { makeCertificate } from '../demo/bucket/certificate.ts';
import type { LocalBucket } from '../demo/bucket/local-bucket.ts';
import type { StreamSettings } from './stream-sender.ts';
import type { Trial } from './trial.ts';
import type { Reading } from './workloads.ts';

/** As many as s3fs is given. */
const CONNECTIONS = 32;
const host = '127.0.0.1';
const buffer = Buffer.alloc(MiB);

function rangeRequest(
  { name, region, port, credential }: LocalBucket,
  key: string,
  start: number,
  end: number,
): string {
  const path = `/${name}/${key}`;
  const request = {
    service: 's3',
    region,
    host: `${host}:${port}`,
    path,
    headers: { Range: `bytes=${start}-${end - 1}` },
  };
  const { headers = {} } = aws4.sign(request, { accessKeyId: credential.id, secretAccessKey: credential.secret });
  const lines = Object.entries(headers).map((pair) => pair.join(': '));
  return [`GET ${path} HTTP/1.1`, ...lines, '', ''].join('\r\n');
}

/** Fetches an object in stripes, over parallel connections. */
export async function fetchRanges(bucket: LocalBucket, key: string, size: number): Promise<Reading> {
  let next = 0;
  const fetchOnOneConnection = (): Promise<unknown> => {
    let left = 0;
    let inHeaders = true;
    const ask = (): void => {
      if (next === size) return void socket.end();
      [left, inHeaders] = [Math.min(STRIPE_SIZE, size - next), true];
      socket.write(rangeRequest(bucket, key, next, next + left));
      next += left;
    };
    const callback = (length: number): boolean => {
      // The bucket writes its headers in one piece.
      if (inHeaders && !buffer.toString('latin1', 0, 12).endsWith('206'))
        socket.destroy(new Error('a range was refused'));
      left -= length - (inHeaders ? buffer.indexOf('\r\n\r\n') + 4 : 0);
      inHeaders = false;
      if (left === 0) ask();
      return true;
    };
    const socket = net.connect({ host, port: bucket.port, onread: { buffer, callback } }, ask);
    return once(socket, 'close');
  };
  const started = performance.now();
  await Promise.all(Array.from({ length: CONNECTIONS }, fetchOnOneConnection));
  return { seconds: (performance.now() - started) / 1000, bytes: size };
}

/** Starts a process that sends `size` bytes on every connection, and gives its port. */
export async function startSender({ scratch }: Trial, settings: StreamSettings): Promise<number> {
  const sender = fork(`${import.meta.dirname}/stream-sender.ts`);
  scratch.defer(() => sender.kill());
  sender.send(settings);
  return (await once(sender, 'message'))[0];
}

/** Starts a sender, and returns a function that receives `size` bytes from it on one connection. */
export async function startStream(trial: Trial, size: number): Promise<() => Promise<Reading>> {
  const certificate = trial.system === 'tls' ? await makeCertificate(trial.scratch.dir) : undefined;
  const port = await startSender(trial, { size, certificate });
  return async (): Promise<Reading> => {
    let bytes = 0;
    const callback = (length: number): boolean => {
      bytes += length;
      return true;
    };
    const options = { host, port, onread: { buffer, callback }, ca: certificate?.cert };
    const started = performance.now();
    await once(certificate ? tls.connect(options) : net.connect(options), 'close');
    return { seconds: (performance.now() - started) / 1000, bytes };
  };
}
