import { randomUUID } from 'node:crypto';
import { job } from '../../workers/job.ts';
import type { Thread } from '../../workers/thread.ts';
import type { Transfer } from '../../workers/transfer.ts';
import { LaneReply, parseMessage, type RangeRequest } from '../messages.ts';
import type { PeerError } from '../peer-error.ts';
import type { Answer } from '../routing/ask.ts';
import type { closeLane, fetchRange, hurry, openLane, Progress, refuseUnchecked } from './client-jobs.ts';
import type { LaneAddress } from './dial-lane.ts';
import { LinkWatch } from './link-watch.ts';
import { createMeter, Slot } from './meter.ts';

const OPEN = job<typeof openLane>(import.meta.url, './client-jobs', 'openLane');
const FETCH = job<typeof fetchRange>(import.meta.url, './client-jobs', 'fetchRange');
const REFUSE_UNCHECKED = job<typeof refuseUnchecked>(import.meta.url, './client-jobs', 'refuseUnchecked');
const HURRY = job<typeof hurry>(import.meta.url, './client-jobs', 'hurry');
const CLOSE = job<typeof closeLane>(import.meta.url, './client-jobs', 'closeLane');

export type Question = Omit<RangeRequest, 'id' | 'version' | 'offset' | 'length' | 'unchecked' | 'awaited'>;

/** The main thread's handle on one outgoing connection for file data, which lives on a worker. */
export class Lane {
  readonly #name = randomUUID();
  readonly #thread: Thread;
  readonly #meter = createMeter();
  readonly #watch = new LinkWatch();
  readonly #opened: Promise<void>;
  readonly #takesHurry: boolean;
  #isOpen = false;
  #nextId = 0;
  #sampled = { bytes: 0, payload: 0 };
  #lastTick = { bytes: 0, payload: 0 };
  #closedFor: PeerError | undefined;
  #isClosed = false;
  /** The lengths of the open requests together. */
  awaited = 0;

  constructor(thread: Thread, address: LaneAddress) {
    this.#thread = thread;
    this.#takesHurry = address.ticket.takesHurry === true;
    this.#opened = thread.run(OPEN, { lane: this.#name, address, meter: this.#meter }).then(() => {
      this.#isOpen = true;
    });
  }

  /** By either end. The peer closes a lane that is idle, and no request is there to hear of it. */
  get isClosed(): boolean {
    return this.#isClosed || this.#meter[Slot.ended] === 1;
  }

  /** Asks for the rest of the transfer. Fails only when the lane has. */
  async fetch(transfer: Transfer, question: Question): Promise<Answer> {
    const { key, etag, size } = transfer.version;
    const ask = (fields: Question & Pick<RangeRequest, 'unchecked'>): Promise<Answer | 'spoiled'> => {
      const length = transfer.length - transfer.received;
      const range = { version: { key, etag, size }, offset: transfer.offset + transfer.received, length };
      return this.#request({ ...fields, ...range, awaited: transfer.isWatched }, length, transfer);
    };
    let answer = await ask({ ...question, unchecked: transfer.landing().targets[0]?.length });
    // This time the peer checks its blocks, and so finds a damaged one.
    if (answer === 'spoiled') answer = transfer.done ? { kind: 'done' } : await ask({ ...question, direct: true });
    return answer === 'spoiled' ? { kind: 'declined' } : answer;
  }

  async fetchFiller(length: number): Promise<void> {
    await this.#request({ filler: length }, length, undefined);
  }

  /** Starts a tick, and returns the bytes that arrived in the last one. */
  sample(): number {
    const [bytes = 0, payload = 0] = [this.#meter[Slot.bytes], this.#meter[Slot.payload]];
    this.#lastTick = { bytes: bytes - this.#sampled.bytes, payload: payload - this.#sampled.payload };
    this.#sampled = { bytes, payload };
    return this.#lastTick.bytes;
  }

  /** What is wrong with the peer, if anything, as of the latest `sample`. */
  judge(fromPeer: number, fromAll: number): PeerError | undefined {
    if (!this.#isOpen || (this.awaited === 0 && this.#lastTick.bytes === 0)) {
      this.#watch.rest();
      return undefined;
    }
    return this.#watch.judge({ ...this.#lastTick, inPayload: this.#meter[Slot.inPayload] === 1, fromPeer, fromAll });
  }

  /** Open requests fail, with `reason` if there is one. */
  close(reason?: PeerError): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#closedFor = reason;
    // A lane that never opened has told its requests why.
    this.#opened.then(() => this.#thread.run(CLOSE, this.#name)).catch(() => {});
  }

  async #request(fields: object, length: number, transfer: Transfer | undefined): Promise<Answer | 'spoiled'> {
    const lane = this.#name;
    const id = this.#nextId++ >>> 0;
    const args = { lane, id, json: JSON.stringify({ id, ...fields }), length, landing: transfer?.landing() };
    const onEvent = ({ received, fromBucket }: Progress): void => {
      if (!transfer) return;
      transfer.fromBucket = fromBucket;
      transfer.progress(received);
    };
    this.awaited += length;
    try {
      await this.#opened;
      const takesUnchecked = transfer?.isRaced === false;
      if (transfer) {
        transfer.stopUnchecked = (): Promise<void> => this.#thread.run(REFUSE_UNCHECKED, { lane, id });
        // A failed thread fails the request itself.
        if (this.#takesHurry) transfer.hurry = (): void => void this.#thread.run(HURRY, { lane, id }).catch(() => {});
      }
      const { reply, isSpoiled } = await this.#thread.run(FETCH, { ...args, takesUnchecked }, { onEvent });
      if (isSpoiled && reply === undefined) return 'spoiled';
      const answer = reply === undefined ? ({ kind: 'done' } as const) : parseMessage(LaneReply, reply);
      if (!answer) throw new Error('the peer sent a bad reply');
      return answer;
    } catch (error) {
      this.close();
      throw this.#closedFor ?? error;
    } finally {
      this.awaited -= length;
      if (transfer) {
        transfer.stopUnchecked = undefined;
        transfer.hurry = undefined;
      }
    }
  }
}
