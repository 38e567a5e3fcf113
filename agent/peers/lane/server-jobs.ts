import { addAbortListener } from 'node:events';
import { Socket } from 'node:net';
import { type PageRead, readResidentPages } from '../../cache/read-pages.ts';
import { KiB } from '../../units.ts';
import type { JobContext } from '../../workers/job.ts';
import type { Span } from '../../workers/transfer.ts';
import { acceptClear, acceptTls } from './accept-lane.ts';
import { Frame, frameHeader, RequestReader } from './frames.ts';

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

export interface StoredFrames {
  readonly id: number;
  readonly reads: readonly PageRead[];
}

interface ServedLane {
  readonly socket: Socket;
  readonly clear: boolean;
  /** Buffers not yet handed to the socket, each with what to call once it is written. */
  readonly queue: { readonly buffer: Buffer; readonly written: (() => void) | undefined }[];
  readonly unwritten: Set<() => void>;
  /** Whether the last large write had to wait long for the link. */
  isSlow: boolean;
  /** Ranges of cached blocks go one after another, the oldest first. */
  storedTurn: Promise<number>;
}

/** Node copies the buffers of a gathered TLS write into one. That pays only for small ones. */
const GATHERED_TLS_BYTES = 32 * KiB;

/** On a link this slow, the order of frames matters more than their cost, so the main thread chooses each. */
const SLOW_WRITE_MS = 20;

const lanes = new Map<string, ServedLane>();

/** Emits the client's ticket, then its requests, and resolves once the socket is closed for any reason. */
export async function serveLane(args: ServeArgs, { signal, emit }: JobContext<LaneEvent>): Promise<void> {
  const { lane, fd, clear, secret } = args;
  const closed = new AbortController();
  const tcp = new Socket({ fd, readable: true, writable: true }).on('error', () => {});
  const { socket, ticket } = (clear ? acceptClear : acceptTls)(tcp, secret, closed.signal);
  const served: ServedLane = {
    socket,
    clear,
    queue: [],
    unwritten: new Set(),
    isSlow: false,
    storedTurn: Promise.resolve(0),
  };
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
  const startedAt = performance.now();
  let bytes = 0;
  socket.cork();
  for (let next = queue[0]; next; next = queue[0]) {
    const { buffer, written } = next;
    if (!clear && bytes > 0 && bytes + buffer.length > GATHERED_TLS_BYTES) break;
    bytes += buffer.length;
    queue.shift();
    socket.write(buffer, (error) => {
      if (error) return;
      if (buffer.length > GATHERED_TLS_BYTES) served.isSlow = performance.now() - startedAt > SLOW_WRITE_MS;
      written?.();
      pump(served);
    });
  }
  socket.uncork();
}

/** Resolves once the buffers are no longer needed: they were written, or the lane has closed. */
function writeFrame(served: ServedLane, kind: Frame, id: number, buffers: readonly Buffer[]): Promise<void> {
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

export function sendFrame(
  { lane, kind, id, payload }: OutgoingFrame & { lane: string },
  { memory }: JobContext,
): Promise<void> | undefined {
  const served = lanes.get(lane);
  if (!served) return undefined;
  if (typeof payload === 'number') return writeFrame(served, kind, id, [Buffer.alloc(payload)]);
  if (typeof payload === 'string') return writeFrame(served, kind, id, [Buffer.from(payload)]);
  return writeFrame(
    served,
    kind,
    id,
    payload.map(({ at, length }) => memory.subarray(at, at + length)),
  );
}

/**
 * Reads, checks and sends cached blocks with no word from the main thread, and returns the bytes sent. It stops at
 * anything that would take time or need repair, and leaves the rest to the main thread.
 */
export function sendStored(
  { lane, id, reads }: StoredFrames & { lane: string },
  { memory }: JobContext,
): Promise<number> | number {
  const served = lanes.get(lane);
  if (!served || served.isSlow) return 0;
  served.storedTurn = served.storedTurn.then(async () => {
    let sent = 0;
    for (const read of reads) {
      if (served.isSlow || served.socket.destroyed || !readResidentPages(read, memory)) break;
      const { at, length } = read.wanted;
      await writeFrame(served, Frame.data, id, [memory.subarray(at, at + length)]);
      sent += length;
    }
    return sent;
  });
  return served.storedTurn;
}
