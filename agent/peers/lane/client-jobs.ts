import type { Socket } from 'node:net';
import type { JobContext } from '../../workers/job.ts';
import { LandingWriter } from '../../workers/landing-writer.ts';
import type { Landing } from '../../workers/transfer.ts';
import { MAX_OPEN_REQUESTS } from '../limits.ts';
import { dialLane, discard, type LaneAddress } from './dial-lane.ts';
import { encodeRequest, type Receiver, ReplyReader, type Sink } from './frames.ts';
import { Slot } from './meter.ts';

export interface Progress {
  readonly received: number;
  readonly fromBucket: boolean;
}

interface FetchArgs {
  readonly lane: string;
  readonly id: number;
  readonly json: string;
  readonly length: number;
  /** Without one, the data is thrown away. */
  readonly landing: Landing | undefined;
}

interface OpenLane {
  readonly socket: Socket;
  readonly sinks: Map<number, Sink & { fail(error: Error): void }>;
  /** Requests past the limit on open ones. */
  readonly queued: Buffer[];
}

const lanes = new Map<string, OpenLane>();
const nowhere: Receiver = { space: (): Buffer => discard, advance(): void {} };

export async function openLane(args: { lane: string; address: LaneAddress; meter: Float64Array }): Promise<void> {
  const { lane, address, meter } = args;
  const sinks: OpenLane['sinks'] = new Map();
  const replies = new ReplyReader(sinks);
  let bytes = 0;
  let payload = 0;
  const socket = await dialLane(address, {
    space: (): Buffer => replies.space(),
    advance(count: number): void {
      bytes += count;
      if (replies.inPayload) payload += count;
      replies.advance(count);
      meter[Slot.bytes] = bytes;
      meter[Slot.payload] = payload;
      meter[Slot.inPayload] = replies.inPayload ? 1 : 0;
    },
  });
  lanes.set(lane, { socket, sinks, queued: [] });
  socket.on('end', () => socket.destroy());
  // Only a closed socket is sure not to write to the requests' memory again.
  socket.on('close', () => {
    lanes.delete(lane);
    for (const sink of sinks.values()) sink.fail(socket.errored ?? new Error('the peer hung up'));
  });
}

export function closeLane(lane: string): void {
  lanes.get(lane)?.socket.destroy();
}

/** Resolves with the peer's reply, or with `undefined` once all the data has come. Only closing the lane stops it. */
export function fetchRange(
  { lane, id, json, length, landing }: FetchArgs,
  { memory, emit }: JobContext<Progress>,
): Promise<string | undefined> {
  const open = lanes.get(lane);
  if (!open) throw new Error('the peer hung up');
  const { socket, sinks, queued } = open;
  const { promise, resolve, reject } = Promise.withResolvers<string | undefined>();
  const report = (received: number): void => emit({ received, fromBucket: sink.fromBucket });
  const writer = landing ? new LandingWriter(memory, landing, report) : nowhere;
  const sink = {
    remaining: length,
    fromBucket: false,
    space: (): Buffer => writer.space(),
    advance(count: number): void {
      sink.remaining -= count;
      writer.advance(count);
    },
    end(reply: string | undefined): void {
      sinks.delete(id);
      const next = queued.shift();
      if (next) socket.write(next);
      resolve(reply);
    },
    fail: reject,
  };
  sinks.set(id, sink);
  if (sinks.size > MAX_OPEN_REQUESTS) queued.push(encodeRequest(json));
  else socket.write(encodeRequest(json));
  return promise;
}
