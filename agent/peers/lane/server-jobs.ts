import { addAbortListener } from 'node:events';
import { type PageRead, readResidentPages } from '../../cache/read-pages.ts';
import { KiB } from '../../units.ts';
import { joinChecksums } from '../../workers/checksums.ts';
import type { JobContext } from '../../workers/job.ts';
import type { Span } from '../../workers/transfer.ts';
import { acceptClear, acceptTls } from './accept-lane.ts';
import { FrameWriter } from './frame-writer.ts';
import { Frame, type Receiver, RequestReader } from './frames.ts';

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
  /** See `Sending`. */
  readonly unchecked: number | undefined;
}

interface ServedLane {
  readonly frames: FrameWriter;
  /** Ranges of cached blocks go one after another, the oldest first. */
  storedTurn: Promise<number>;
}

const lanes = new Map<string, ServedLane>();
/** One serves the thread, as each read is handled before the next. */
const inbox: Buffer = Buffer.alloc(64 * KiB);

/** Emits the client's ticket, then its requests, and resolves once the socket is closed for any reason. */
export async function serveLane(args: ServeArgs, { signal, emit }: JobContext<LaneEvent>): Promise<void> {
  const { lane, fd, clear, secret } = args;
  const reader = new RequestReader();
  const requests: Receiver = {
    space: (): Buffer => inbox,
    advance: (count: number): void => emit({ requests: reader.push(inbox.subarray(0, count)) }),
  };
  const wire = (clear ? acceptClear : acceptTls)(fd, secret, requests, (ticket) => {
    lanes.set(lane, { frames: new FrameWriter(wire), storedTurn: Promise.resolve(0) });
    emit({ ticket });
  });
  using _aborting = addAbortListener(signal, () => wire.close());
  await wire.closed;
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

/** The kernel would wait for a file on disk. */
function isWholePagesInMemory({ onTmpfs, length, wanted, pageSize }: PageRead): boolean {
  return onTmpfs && length === wanted.length && length % pageSize === 0;
}

function checksumFor({ expected, length, pageSize }: PageRead): number {
  return joinChecksums(Buffer.from(expected, 'latin1'), 0, length / pageSize, pageSize);
}

/**
 * Sends cached blocks with no word from the main thread, and returns the bytes sent. It leaves the rest to that thread
 * at a block that is on disk or found wrong, and on a slow link, where the order of frames matters more.
 */
export function sendStored(
  { lane, id, reads, unchecked }: StoredFrames & { lane: string },
  { memory }: JobContext,
): Promise<number> | number {
  const served = lanes.get(lane);
  if (!served?.frames.isFast) return 0;
  const { frames } = served;
  served.storedTurn = served.storedTurn.then(async () => {
    let sent = 0;
    for (const read of reads) {
      const { at, length } = read.wanted;
      if (!frames.isFast) break;
      if (length === unchecked && isWholePagesInMemory(read))
        await frames.write(Frame.unchecked, id, read, checksumFor(read));
      else if (readResidentPages(read, memory)) await frames.write(Frame.data, id, memory.subarray(at, at + length));
      else break;
      sent += length;
    }
    return sent;
  });
  return served.storedTurn;
}
