import { addAbortListener } from 'node:events';
import { Socket } from 'node:net';
import { type PageRead, readResidentPages } from '../../cache/read-pages.ts';
import type { JobContext } from '../../workers/job.ts';
import type { Span } from '../../workers/transfer.ts';
import { acceptClear, acceptTls } from './accept-lane.ts';
import { FrameWriter } from './frame-writer.ts';
import { Frame, RequestReader } from './frames.ts';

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
  readonly payload: Span | string | number;
}

export interface StoredFrames {
  readonly id: number;
  readonly reads: readonly PageRead[];
}

interface ServedLane {
  readonly frames: FrameWriter;
  /** Ranges of cached blocks go one after another, the oldest first. */
  storedTurn: Promise<number>;
}

const lanes = new Map<string, ServedLane>();

/** Emits the client's ticket, then its requests, and resolves once the socket is closed for any reason. */
export async function serveLane(args: ServeArgs, { signal, emit }: JobContext<LaneEvent>): Promise<void> {
  const { lane, fd, clear, secret } = args;
  const closed = new AbortController();
  const tcp = new Socket({ fd, readable: true, writable: true }).on('error', () => {});
  const { socket, ticket } = (clear ? acceptClear : acceptTls)(tcp, secret, closed.signal);
  const served: ServedLane = { frames: new FrameWriter(socket, clear), storedTurn: Promise.resolve(0) };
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
}

/** Resolves once the frame's memory is no longer needed. */
export function sendFrame(
  { lane, kind, id, payload }: OutgoingFrame & { lane: string },
  { memory }: JobContext,
): Promise<void> | undefined {
  let bytes: Buffer;
  if (typeof payload === 'number') bytes = Buffer.alloc(payload);
  else if (typeof payload === 'string') bytes = Buffer.from(payload);
  else bytes = memory.subarray(payload.at, payload.at + payload.length);
  return lanes.get(lane)?.frames.write(kind, id, bytes);
}

/**
 * Reads, checks and sends cached blocks with no word from the main thread, and returns the bytes sent. It leaves the
 * rest to that thread at a block that is on disk or wrong, and on a slow link, where the order of frames matters more.
 */
export function sendStored(
  { lane, id, reads }: StoredFrames & { lane: string },
  { memory }: JobContext,
): Promise<number> | number {
  const served = lanes.get(lane);
  if (!served?.frames.isFast) return 0;
  served.storedTurn = served.storedTurn.then(async () => {
    let sent = 0;
    for (const read of reads) {
      if (!served.frames.isFast || !readResidentPages(read, memory)) break;
      const { at, length } = read.wanted;
      await served.frames.write(Frame.data, id, memory.subarray(at, at + length));
      sent += length;
    }
    return sent;
  });
  return served.storedTurn;
}
