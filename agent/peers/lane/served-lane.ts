import { randomUUID } from 'node:crypto';
import { job } from '../../workers/job.ts';
import type { Thread } from '../../workers/thread.ts';
import { KEEP_ALIVE_MS, LISTENER_IDLE_MS, MAX_OPEN_REQUESTS } from '../limits.ts';
import { LaneRequest, parseMessage } from '../messages.ts';
import { Frame } from './frames.ts';
import { Share } from './send-window.ts';
import type { LaneEvent, OutgoingFrame, StoredFrames, sendFrame, sendStored, serveLane } from './server-jobs.ts';

const SERVE = job<typeof serveLane>(import.meta.url, './server-jobs', 'serveLane');
const SEND = job<typeof sendFrame>(import.meta.url, './server-jobs', 'sendFrame');
const SEND_STORED = job<typeof sendStored>(import.meta.url, './server-jobs', 'sendStored');

/** An asker that takes no frame for this long is frozen or gone, and the leases held for it are wanted back. */
const UNREAD_MS = 6000;

/** Answers a request, and settles once all its frames are written. */
export type RequestHandler = (request: LaneRequest) => Promise<void>;

/** The main thread's handle on one incoming connection for file data, which lives on a worker. */
export class ServedLane {
  readonly share = new Share();
  readonly #name = randomUUID();
  readonly #thread: Thread;
  readonly #closing = new AbortController();
  #handler: RequestHandler | undefined;
  #open = 0;
  #unwritten = 0;
  /** Time since a frame was last written, counted in ticks so that a pause of this node is not blamed on the asker. */
  #quietMs = 0;

  constructor(thread: Thread) {
    this.#thread = thread;
  }

  get isClosed(): boolean {
    return this.#closing.signal.aborted;
  }

  /** Resolves once the lane has closed. `greet` gives the handler for a proven ticket, or nothing to refuse it. */
  async run(
    socket: { fd: number; clear: boolean; secret: Uint8Array },
    greet: (ticket: string) => RequestHandler | undefined,
  ): Promise<void> {
    const onEvent = (event: LaneEvent): void => {
      if ('ticket' in event) this.#handler = greet(event.ticket);
      else for (const json of event.requests) this.#receive(json);
      if (!this.#handler) this.close();
    };
    // Sent from this thread, so that a node whose main thread hangs falls silent.
    using _ticking = setInterval(() => this.#tick(), KEEP_ALIVE_MS);
    try {
      await this.#thread.run(SERVE, { ...socket, lane: this.#name }, { signal: this.#closing.signal, onEvent });
    } finally {
      this.close();
    }
  }

  /** Resolves once the frame's memory is no longer needed. */
  send(frame: OutgoingFrame): Promise<void> {
    return this.#watch(this.#thread.run(SEND, { ...frame, lane: this.#name }));
  }

  /** Resolves with the bytes that were sent, which may be only the first few or none. */
  sendStored(frames: StoredFrames): Promise<number> {
    return this.#watch(this.#thread.run(SEND_STORED, { ...frames, lane: this.#name }));
  }

  close(): void {
    this.#closing.abort();
  }

  async #watch<T>(writing: Promise<T>): Promise<T> {
    if (this.#unwritten++ === 0) this.#quietMs = 0;
    const result = await writing;
    this.#unwritten--;
    this.#quietMs = 0;
    return result;
  }

  #receive(json: string): void {
    if (this.isClosed) return;
    const request = parseMessage(LaneRequest, json);
    // The asker learns that a request has ended a moment before this thread does.
    if (!request || !this.#handler || this.#open >= 2 * MAX_OPEN_REQUESTS) {
      this.close();
      return;
    }
    this.#open++;
    void this.#handler(request).finally(() => this.#open--);
  }

  #tick(): void {
    this.#quietMs += KEEP_ALIVE_MS;
    if (this.#quietMs > (this.#unwritten > 0 ? UNREAD_MS : LISTENER_IDLE_MS)) this.close();
    else if (this.#open > 0 && this.#unwritten === 0) void this.send({ kind: Frame.alive, id: 0, payload: 0 });
  }
}
