import { hasCode } from '../../errors.ts';
import type { PeerLease, RangeServer, ServeRequest } from '../../read/types.ts';
import { KiB, MiB } from '../../units.ts';
import type { LaneReply, RangeRequest } from '../messages.ts';
import { Frame } from './frames.ts';
import { type Place, SendWindow, URGENT } from './send-window.ts';
import type { ServedLane } from './served-lane.ts';

/** A block that takes longer is not coming from a tier. */
const PARK_AFTER_MS = 5;
/** The asker is told to look elsewhere if a block takes this long, which leaves it time to do so within 10 s. */
const STALL_MS = 5000;
/** What is set aside for a block before its size is known. */
const USUAL_BLOCK = MiB;
/** Requests this small have a reader waiting, so they pass those of read-ahead. Each counts as this size, as it pins a buffer. */
const SMALL_REQUEST = 256 * KiB;
/** So do awaited ones up to two usual blocks, which one read can touch. Longer ones are mostly a relay's read-ahead. */
const AWAITED_REQUEST = 2 * USUAL_BLOCK;

/** One range on its way to a peer. */
export class Sending {
  readonly id: number;
  readonly request: ServeRequest;
  /** The length of the blocks that the asker will check itself. */
  readonly unchecked: number | undefined;
  readonly isUrgent: boolean;
  /** Set while a block is awaited. */
  stopWaiting: (() => void) | undefined;
  isCut = false;

  constructor({ id, version, offset, length, effort, unchecked, awaited }: RangeRequest, mayWaitForPeers: boolean) {
    this.id = id;
    this.request = { version, offset, length, effort, mayWaitForPeers };
    this.unchecked = unchecked;
    this.isUrgent = length <= (awaited ? AWAITED_REQUEST : SMALL_REQUEST);
  }

  /** Ends the request with what has been sent so far. */
  cut(): void {
    this.isCut = true;
    this.stopWaiting?.();
  }
}

/** Sends ranges from the read path to peers, straight from the leased memory. */
export class RangeSender {
  readonly #server: RangeServer;
  readonly #window = new SendWindow();
  #nextOrder = URGENT + 1;
  /** Bytes that peers have asked for and the network has not yet taken. */
  backlog = 0;
  bytesSent = 0;

  constructor(server: RangeServer) {
    this.#server = server;
  }

  /** Resolves once what could be sent is written: with nothing if that was all, or else with the reason. */
  async send(lane: ServedLane, sending: Sending): Promise<LaneReply | undefined> {
    const { request } = sending;
    const place = { order: sending.isUrgent ? URGENT : this.#nextOrder++ };
    lane.share.places.set(sending.id, place);
    let leases: AsyncGenerator<PeerLease, void> | undefined;
    let left = request.length;
    let lastWrite: Promise<void> | undefined;
    this.backlog += left;
    try {
      if (left > SMALL_REQUEST) left -= await this.#sendStored(lane, sending, place);
      while (left > 0) {
        leases ??= this.#server.serve({ ...request, offset: request.offset + request.length - left, length: left });
        const reserved = Math.max(SMALL_REQUEST, Math.min(left, USUAL_BLOCK));
        await this.#window.take(lane.share, place, reserved);
        let lease: PeerLease | undefined;
        try {
          if (!lane.isClosed && !sending.isCut) lease = await this.#next(lane, sending, leases, reserved);
        } finally {
          if (!lease) this.#window.adjust(lane.share, -reserved);
        }
        if (!lease) return { kind: sending.isCut ? 'not-held' : 'declined' };
        left -= lease.span.length;
        lastWrite = this.#write(lane, sending.id, lease, reserved);
      }
      return undefined;
    } catch (error) {
      return { kind: hasCode(error, 'NOT_HELD') ? 'not-held' : 'declined' };
    } finally {
      lane.share.places.delete(sending.id);
      this.backlog -= left;
      leases?.return().catch(() => {});
      await lastWrite;
    }
  }

  /** The cheap way, for blocks that lie in memory and a link that is fast. Returns the bytes that it got done. */
  async #sendStored(lane: ServedLane, { id, request, unchecked }: Sending, place: Place): Promise<number> {
    await this.#window.take(lane.share, place, USUAL_BLOCK);
    try {
      const sent = await this.#server.lend(request, (reads) => lane.sendStored({ id, reads, unchecked }));
      this.#count(lane, sent);
      return sent;
    } finally {
      this.#window.adjust(lane.share, -USUAL_BLOCK);
    }
  }

  #count(lane: ServedLane, length: number): void {
    this.backlog -= length;
    if (!lane.isClosed) this.bytesSent += length;
  }

  /** The next block, unless the wait is cut or lasts too long. */
  async #next(
    lane: ServedLane,
    sending: Sending,
    leases: AsyncGenerator<PeerLease, void>,
    reserved: number,
  ): Promise<PeerLease | undefined> {
    const { promise, resolve, reject } = Promise.withResolvers<PeerLease | undefined>();
    let abandoned = false;
    const abandon = (): void => {
      abandoned = true;
      resolve(undefined);
    };
    let parked: Disposable | undefined;
    let timer = setTimeout(() => {
      parked = this.#window.park(lane.share, reserved);
      timer = setTimeout(() => {
        abandon();
        this.#server.noteStall(sending.request.version);
      }, STALL_MS);
    }, PARK_AFTER_MS);
    sending.stopWaiting = abandon;
    leases.next().then(({ value }) => (abandoned ? value?.release() : resolve(value ?? undefined)), reject);
    try {
      return await promise;
    } finally {
      clearTimeout(timer);
      sending.stopWaiting = undefined;
      parked?.[Symbol.dispose]();
    }
  }

  async #write(lane: ServedLane, id: number, lease: PeerLease, reserved: number): Promise<void> {
    const { length } = lease.span;
    const held = Math.max(length, reserved);
    this.#window.adjust(lane.share, held - reserved);
    await lane.send({ kind: lease.fromBucket ? Frame.dataFromBucket : Frame.data, id, payload: lease.span });
    lease.release();
    this.#count(lane, length);
    this.#window.adjust(lane.share, -held);
  }
}
