import { KiB } from '../../units.ts';
import type { FilePart } from './file-part.ts';
import { type Frame, frameHeader } from './frames.ts';
import type { Wire } from './wire.ts';

/** A smaller write says nothing of the link. */
const TIMED_BYTES = 32 * KiB;
/** Two blocks in a row that take longer show a link of under 50 MiB/s. One may show only a busy CPU at either end. */
const SLOW_WRITE_MS = 20;
const SURELY_SLOW_WRITE_MS = 100;

/** Writes frames to a lane in order, straight from the memory or the file that they lie in. */
export class FrameWriter {
  readonly #wire: Wire;
  #lastWrittenAt = 0;
  #lastWriteMs = 0;
  #isSlow = false;

  constructor(wire: Wire) {
    this.#wire = wire;
  }

  /** Whether it is open, and its last large writes did not have to wait long. */
  get isFast(): boolean {
    return !this.#isSlow && !this.#wire.isClosed;
  }

  /** Resolves once the payload is no longer needed: it was written, or the wire has closed. */
  write(kind: Frame, id: number, payload: Buffer | FilePart, checksum?: number): Promise<void> {
    const queuedAt = performance.now();
    const header = frameHeader(kind, id, payload.length, checksum);
    return new Promise((resolve) => {
      this.#wire.send(payload.length > 0 ? [header, payload] : [header], () => {
        const startedAt = Math.max(queuedAt, this.#lastWrittenAt);
        this.#lastWrittenAt = performance.now();
        if (payload.length > TIMED_BYTES) this.#noteWrite(this.#lastWrittenAt - startedAt);
        resolve();
      });
    });
  }

  #noteWrite(ms: number): void {
    this.#isSlow = ms > SURELY_SLOW_WRITE_MS || Math.min(ms, this.#lastWriteMs) > SLOW_WRITE_MS;
    this.#lastWriteMs = ms;
  }
}
