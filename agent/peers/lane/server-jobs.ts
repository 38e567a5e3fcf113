import { addAbortListener } from 'node:events';
import { Socket } from 'node:net';
import { KiB } from '../../units.ts';
import type { JobContext } from '../../workers/job.ts';
import type { Span } from '../../workers/transfer.ts';
import { acceptClear, acceptTls } from './accept-lane.ts';
import { type Frame, frameHeader, RequestReader } from './frames.ts';

export type LaneEvent = { readonly ticket: string } | { readonly requests: readonly string[] };

interface ServeArgs {
  readonly lane: string;
  /** An accepted socket, which the job closes. */
  readonly fd: number;
  readonly clear: boolean;
  readonly secret: Uint8Array;
}

export interface OutgoingFrame {
  readonly kind: Frame;
  readonly id: number;
  /** Shared memory, text, or a number of zeros. */
  readonly payload: readonly Span[] | string | number;
}

interface ServedLane {
  readonly socket: Socket;
  readonly clear: boolean;
  /** Buffers not yet handed to the socket, each with what to call once it is written. */
  readonly queue: { readonly buffer: Buffer; readonly written: (() => void) | undefined }[];
  readonly unwritten: Set<() => void>;
}

/** Node copies the buffers of a gathered TLS write into one. That pays only for small ones. */
const GATHERED_TLS_BYTES = 32 * KiB;

const lanes = new Map<string, ServedLane>();

/** Emits the client's ticket, then its requests, and resolves once the socket is closed for any reason. */
export async function serveLane(args: ServeArgs, { signal, emit }: JobContext<LaneEvent>): Promise<void> {
  const { lane, fd, clear, secret } = args;
  const closed = new AbortController();
  const tcp = new Socket({ fd, readable: true, writable: true }).on('error', () => {});
  const { socket, ticket } = (clear ? acceptClear : acceptTls)(tcp, secret, closed.signal);
  const served: ServedLane = { socket, clear, queue: [], unwritten: new Set() };
  const ended = new Promise((resolve) => socket.on('close', resolve));
  const hangUp = (): void => void socket.destroy();
  socket.on('error', hangUp).on('_tlsError', hangUp).on('end', hangUp);
  using _aborting = addAbortListener(signal, hangUp);
  const serve = (id: string): void => {
    const reader = new RequestReader();
    if (closed.signal.aborted) return;
    lanes.set(lane, served);
    emit({ ticket: id });
    socket.on('data', (chunk: Buffer) => {
      try {
        emit({ requests: reader.push(chunk) });
      } catch {
        hangUp();
      }
    });
    socket.resume();
  };
  ticket.then(serve, hangUp);
  await ended;
  closed.abort();
  lanes.delete(lane);
  for (const settle of served.unwritten) settle();
}

function pump(served: ServedLane): void {
  const { socket, clear, queue } = served;
  if (socket.writableLength > 0 || socket.destroyed) return;
  let bytes = 0;
  socket.cork();
  for (let next = queue[0]; next; next = queue[0]) {
    const { buffer, written } = next;
    if (!clear && bytes > 0 && bytes + buffer.length > GATHERED_TLS_BYTES) break;
    bytes += buffer.length;
    queue.shift();
    socket.write(buffer, (error) => {
      if (error) return;
      written?.();
      pump(served);
    });
  }
  socket.uncork();
}

/** Resolves once the frame's memory is no longer needed: it was written, or the lane has closed. */
export function sendFrame(
  { lane, kind, id, payload }: OutgoingFrame & { lane: string },
  { memory }: JobContext,
): Promise<void> | undefined {
  const served = lanes.get(lane);
  if (!served) return undefined;
  let buffers: Buffer[];
  if (typeof payload === 'number') buffers = [Buffer.alloc(payload)];
  else if (typeof payload === 'string') buffers = [Buffer.from(payload)];
  else buffers = payload.map(({ at, length }) => memory.subarray(at, at + length));
  const length = buffers.reduce((sum, buffer) => sum + buffer.length, 0);
  return new Promise((resolve) => {
    const settle = (): void => {
      served.unwritten.delete(settle);
      resolve();
    };
    served.unwritten.add(settle);
    for (const [index, buffer] of [frameHeader(kind, id, length), ...buffers].entries()) {
      served.queue.push({ buffer, written: index === buffers.length ? settle : undefined });
    }
    pump(served);
  });
}
