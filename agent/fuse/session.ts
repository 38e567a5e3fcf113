import { writev, writevSync } from 'node:fs';
import { constants } from 'node:os';
import koffi from 'koffi';
import type { Logger } from 'pino';
import { hasCode } from '../errors.ts';
import { lastSystemError, read } from '../libc.ts';
import { type ConnectionState, SLOT_SIZE, type Slot } from './connection-state.ts';
import { answerInit } from './handshake.ts';
import { Lookout } from './lookout.ts';
import { dispatch, dispatchForgets, isSmallRead, type Operations } from './operations.ts';
import { IN_HEADER_SIZE, Opcode } from './protocol.ts';
import { type Courier, Request } from './request.ts';
import { isDying, isWatched, watchReaders } from './waiting-readers.ts';

const { EAGAIN, EINTR, EIO, ENODEV, ENOENT } = constants.errno;

/** The kernel's read-ahead keeps up to this many requests going for one sequential reader. */
const ONE_READERS_REQUESTS = 3;

/** Lets timers, sockets and other mounts have their turn under a flood of requests. */
const REQUESTS_PER_TURN = 64;
/** The same for one reader, whose requests come one at a time. */
const ROUNDS_PER_TURN = 8;

/** A request that was in hand at this many crashes is taken for their cause. A bystander seldom sees more than two. */
const MAX_CRASHES = 5;

/**
 * The kernel reports every signal, also a timer's or a child's, and few programs expect EINTR from `stat` or `open`.
 * So a request gets this long to finish by itself, which a person who pressed Ctrl-C barely notices.
 */
const INTERRUPT_GRACE_MS = 300;

/** Takes requests from a non-blocking `/dev/fuse` descriptor on the event loop, beginning with inherited ones. */
export class Session implements Courier {
  /** Resolves when the kernel ends the connection. The session has stopped by then. */
  readonly ended: Promise<void>;
  readonly #fd: number;
  readonly #state: ConnectionState;
  readonly #operations: Operations;
  readonly #log: Logger;
  readonly #end = Promise.withResolvers<void>();
  /** By slot. */
  readonly #waiting: (Request | undefined)[] = [];
  /** Polling stops if this handle is collected. */
  readonly #poll: ReturnType<typeof koffi.node.poll>;
  readonly #deliveries = new Set<Promise<void>>();
  readonly #readerWatch = watchReaders(this.#waiting);
  readonly #lookout = new Lookout();
  #phase: 'serving' | 'out of slots' | 'stopped' = 'serving';

  constructor(fd: number, state: ConnectionState, operations: Operations, log: Logger) {
    this.ended = this.#end.promise;
    this.#fd = fd;
    this.#state = state;
    this.#operations = operations;
    this.#log = log;
    this.#poll = koffi.node.poll(fd, { readable: true }, this.#takeRequests);
    this.#takeOver(state.inherited.splice(0));
    this.#takeRequests();
  }

  /** Leaves unanswered requests in their slots, for the next process. */
  stop(): void {
    if (this.#phase === 'stopped') return;
    this.#phase = 'stopped';
    this.#poll.close();
    clearInterval(this.#readerWatch);
    for (const request of this.#waiting) {
      if (request === undefined) continue;
      request.isWaiting = false;
      // The next process counts a crash for whatever it inherits, and this is none.
      this.#state.countCrashes(request.slot, -1);
    }
  }

  get isBusy(): boolean {
    return this.#state.slotsInUse > ONE_READERS_REQUESTS;
  }

  waitingRequests(): Request[] {
    return this.#waiting.filter((request) => request !== undefined).filter(({ isWaiting }) => isWaiting);
  }

  deliver(request: Request, message: readonly Buffer[]): boolean {
    try {
      writevSync(this.#fd, message);
      return true;
    } catch (error) {
      this.#onRefusal(request, error);
      return false;
    } finally {
      this.#dismiss(request);
    }
  }

  deliverOffThread(request: Request, message: readonly Buffer[]): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#deliveries.add(promise);
    writev(this.#fd, message, (error) => {
      if (error) this.#onRefusal(request, error);
      // Once stopped, the slots are unmapped, and are the next process's to clear.
      if (this.#phase !== 'stopped') this.#dismiss(request);
      this.#deliveries.delete(promise);
      resolve();
    });
    return promise;
  }

  #takeOver(slots: readonly Slot[]): void {
    const requests = slots.map((slot) => new Request(slot, this));
    // An interrupt must find its request waiting, so it goes last.
    requests.sort((a, b) => Number(a.opcode === Opcode.INTERRUPT) - Number(b.opcode === Opcode.INTERRUPT));
    for (const request of requests) {
      if (this.#state.countCrashes(request.slot, 1) >= MAX_CRASHES) {
        this.#log.error({ opcode: request.opcode }, 'Failed a request that was in hand at several crashes');
        request.fail(EIO);
        continue;
      }
      if (this.#state.wasInterrupted(request.slot)) this.#interrupt(request);
      this.#handle(request);
    }
  }

  /** A lone reader has often asked again once its reply is written. Looking at once saves a turn of the event loop. */
  readonly #takeRequests = (): void => {
    let expectsAnother = false;
    for (let round = 0; round < ROUNDS_PER_TURN; round++) {
      const requests: Request[] = expectsAnother ? this.#lookout.watch(this.#readRequests) : this.#readRequests();
      if (this.#phase === 'stopped') return;
      const lone = requests.length === 1 ? requests[0] : undefined;
      // After a large read, the CPU is better left to the workers.
      expectsAnother = lone !== undefined && isSmallRead(lone);
      for (const request of requests) this.#handle(request);
      if (!lone || lone.isWaiting) return;
    }
  };

  /** All are taken before any is answered, so that `isBusy` sees them. */
  readonly #readRequests = (): Request[] => {
    const requests: Request[] = [];
    while (requests.length < REQUESTS_PER_TURN && this.#phase === 'serving') {
      const slot = this.#state.take();
      if (slot === undefined) {
        this.#phase = 'out of slots';
        this.#poll.stop();
      } else if (read(this.#fd, slot.bytes, SLOT_SIZE) >= 0) {
        requests.push(new Request(slot, this));
      } else {
        this.#onReadFailure(slot);
        break;
      }
    }
    return requests;
  };

  #onReadFailure(slot: Slot): void {
    const errno = koffi.errno();
    this.#state.free(slot);
    if (errno === EAGAIN || errno === EINTR || errno === ENOENT) return;
    if (errno !== ENODEV) this.#log.error({ err: lastSystemError('read') }, 'Lost the connection to the kernel');
    this.stop();
    // The descriptor is closed next, and a late write must not find another file under its number.
    void Promise.all(this.#deliveries).then(() => this.#end.resolve());
  }

  #handle(request: Request): void {
    try {
      switch (request.opcode) {
        case Opcode.FORGET:
        case Opcode.BATCH_FORGET:
          this.#dismiss(request);
          dispatchForgets(request, this.#operations);
          break;
        case Opcode.INTERRUPT:
          this.#onInterrupt(request.slot.bytes.readBigUInt64LE(IN_HEADER_SIZE));
          this.#dismiss(request);
          break;
        case Opcode.INIT:
          answerInit(request, this.#state);
          break;
        default:
          this.#waiting[request.slot.index] = request;
          dispatch(request, this.#operations)?.catch((error: unknown) => this.#onError(request, error));
      }
    } catch (error) {
      this.#onError(request, error);
    }
  }

  #onError(request: Request, error: unknown): void {
    if (this.#phase !== 'stopped') request.fail(this.#operations.errnoOf(error));
  }

  #onInterrupt(unique: bigint): void {
    const request = this.#waiting.find((waiting) => waiting?.slot.bytes.readBigUInt64LE(8) === unique);
    if (request !== undefined && !isWatched(request)) this.#interrupt(request);
  }

  #interrupt(request: Request): void {
    this.#state.markInterrupted(request.slot);
    void isDying(request.threadId).then((dies) => {
      if (dies) request.fail(EINTR);
      else request.isInterrupted = true;
    });
    setTimeout(() => request.fail(EINTR), INTERRUPT_GRACE_MS).unref();
  }

  #onRefusal(request: Request, error: unknown): void {
    // ENOENT: an earlier process had answered already, or the connection has ended.
    if (!hasCode(error, 'ENOENT')) this.#log.error({ err: error, opcode: request.opcode }, 'A reply was refused');
  }

  #dismiss(request: Request): void {
    request.isWaiting = false;
    this.#waiting[request.slot.index] = undefined;
    this.#state.free(request.slot);
    if (this.#phase === 'out of slots') {
      this.#phase = 'serving';
      this.#poll.start({ readable: true }, this.#takeRequests);
    }
  }
}
