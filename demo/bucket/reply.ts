import type { ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { MiB } from '../../agent/units.ts';
import { xmlDocument, xmlElements } from './encoding.ts';
import type { Fault } from './faults.ts';
import { makeObject, type StoredObject } from './objects.ts';
import type { ServiceError } from './service-error.ts';
import type { Dialect } from './settings.ts';

export interface Reply {
  readonly status: number;
  readonly headers: Record<string, string | number>;
  readonly body: Pick<StoredObject, 'read'>;
  readonly start: number;
  readonly end: number;
}

/** A paced reply is sent in this many pieces a second: smooth, with few timers and system calls. */
const PIECES_A_SECOND = 100;

export function xmlReply(xml: string, status = 200, headers: Reply['headers'] = {}): Reply {
  const body = makeObject(xml);
  const allHeaders = { 'Content-Type': 'application/xml', 'Content-Length': body.size, ...headers };
  return { status, headers: allHeaders, body, start: 0, end: body.size };
}

export function errorReply({ status, code, message, details }: ServiceError, dialect: Dialect, method = 'GET'): Reply {
  const { EC, ...common } = details;
  const fields = { Code: code, Message: message, RequestId: 'local', HostId: 'local', ...common };
  const xml = xmlDocument('Error', xmlElements(dialect === 'oss' ? { ...fields, EC } : fields));
  if (dialect === 's3' || method !== 'HEAD') return xmlReply(xml, status);
  return xmlReply(xml, status, { 'x-oss-err': Buffer.from(xml).toString('base64'), ...(EC && { 'x-oss-ec': EC }) });
}

/** Resolves once the kernel has the piece, or the client has gone. */
function write(response: ServerResponse, piece: Uint8Array): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      response.off('close', done);
      resolve();
    };
    response.on('close', done).write(piece, done);
  });
}

/** Sends the body no faster than `rate`: a piece leaves when its last byte would have arrived. */
export async function sendBody(
  response: ServerResponse,
  { body, start, end }: Reply,
  { rate = 0, stall, cut, afterBytes = Math.floor((end - start) / 2) }: Fault,
  onSent: (bytes: number) => void,
): Promise<void> {
  const stop = stall || cut ? Math.min(end, start + afterBytes) : end;
  const maxPiece = rate ? Math.min(MiB, Math.ceil(rate / PIECES_A_SECOND)) : MiB;
  let due = performance.now();
  if (stop < end) response.flushHeaders();
  for await (const piece of body.read(start, stop, maxPiece)) {
    if (rate) {
      // A slow client earns credit for a few pieces only, which is enough to make up for late timers.
      due = Math.max(due, performance.now() - 2000 / PIECES_A_SECOND) + (piece.length / rate) * 1000;
      const early = due - performance.now();
      if (early >= 1) await sleep(early);
    }
    if (response.destroyed) return;
    onSent(piece.length);
    await write(response, piece);
  }
  if (stop === end) response.end();
  else if (cut) response.destroy();
}
