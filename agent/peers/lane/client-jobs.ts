import type { JobContext } from '../../workers/job.ts';
import { LandingWriter } from '../../workers/landing-writer.ts';
import type { Landing } from '../../workers/transfer.ts';
import { MAX_OPEN_REQUESTS } from '../limits.ts';
import { dialLane, type LaneAddress } from './dial-lane.ts';
import { encodeRequest, ReplyReader } from './frames.ts';
import { Slot } from './meter.ts';
import { RangeSink } from './range-sink.ts';
import { hungUp, type Wire } from './wire.ts';

export interface Progress {
  readonly received: number;
  readonly fromBucket: boolean;
}

export interface Ending {
  /** The peer's reply, or `undefined` if it sent all the data. */
  readonly reply: string | undefined;
  /** See `RangeSink`. */
  readonly isSpoiled: boolean;
}

interface FetchArgs {
  readonly lane: string;
  readonly id: number;
  readonly json: string;
  readonly length: number;
  /** Without one, the data is thrown away. */
  readonly landing: Landing | undefined;
  readonly takesUnchecked: boolean;
}

interface OpenLane {
  readonly wire: Wire;
  readonly sinks: Map<number, RangeSink>;
  /** Requests past the limit on open ones. */
  readonly queued: Buffer[];
}

const lanes = new Map<string, OpenLane>();

export async function openLane(args: { lane: string; address: LaneAddress; meter: Float64Array }): Promise<void> {
  const { lane, address, meter } = args;
  const sinks: OpenLane['sinks'] = new Map();
  const replies = new ReplyReader(sinks);
  let bytes = 0;
  let payload = 0;
  const wire = await dialLane(address, {
    get takesUnchecked(): boolean {
      return replies.takesUnchecked;
    },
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
  lanes.set(lane, { wire, sinks, queued: [] });
  void wire.closed.then((cause) => {
    meter[Slot.ended] = 1;
    lanes.delete(lane);
    for (const sink of sinks.values()) sink.fail(cause);
  });
}

export function closeLane(lane: string): void {
  lanes.get(lane)?.wire.close();
}

export function refuseUnchecked({ lane, id }: { lane: string; id: number }): void {
  lanes.get(lane)?.sinks.get(id)?.refuseUnchecked();
}

export function hurry({ lane, id }: { lane: string; id: number }): void {
  lanes.get(lane)?.wire.send([encodeRequest(JSON.stringify({ hurry: id }))]);
}

/** Only closing the lane stops it. */
export function fetchRange(
  { lane, id, json, length, landing, takesUnchecked }: FetchArgs,
  { memory, emit }: JobContext<Progress>,
): Promise<Ending> {
  const open = lanes.get(lane);
  if (!open) throw hungUp();
  const { wire, sinks, queued } = open;
  const { promise, resolve, reject } = Promise.withResolvers<Ending>();
  const report = (received: number): void => emit({ received, fromBucket: sink.fromBucket });
  const writer = landing && new LandingWriter(memory, landing, report);
  const end = (reply: string | undefined): void => {
    sinks.delete(id);
    const next = queued.shift();
    if (next) wire.send([next]);
    resolve({ reply, isSpoiled: sink.isSpoiled });
  };
  const sink: RangeSink = new RangeSink(length, writer, takesUnchecked, { end, fail: reject });
  sinks.set(id, sink);
  if (sinks.size > MAX_OPEN_REQUESTS) queued.push(encodeRequest(json));
  else wire.send([encodeRequest(json)]);
  return promise;
}
