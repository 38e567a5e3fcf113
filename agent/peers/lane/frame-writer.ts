import type { Socket } from 'node:net';
import { KiB } from '../../units.ts';
import { type Frame, frameHeader } from './frames.ts';

/** Node copies the buffers of a gathered TLS write into one. That pays only for small ones. */
const GATHERED_TLS_BYTES = 32 * KiB;
/** A block that takes longer shows a link of under 50 MiB/s. */
const SLOW_WRITE_MS = 20;

/** Writes frames to a lane's socket in order, straight from the memory that they lie in. */
export class FrameWriter {
  readonly #socket: Socket;
  readonly #clear: boolean;
  /** Buffers not yet handed to the socket, each with what to call once it is written. */
  readonly #queue: { readonly buffer: Buffer; readonly written: (() => void) | undefined }[] = [];
  readonly #unwritten = new Set<() => void>();
  #isSlow = false;

  constructor(socket: Socket, clear: boolean) {
    this.#socket = socket;
    this.#clear = clear;
    socket.on('close', () => {
      for (const settle of this.#unwritten) settle();
    });
  }

  /** Whether it is open, and its last large write did not have to wait long. */
  get isFast(): boolean {
    return !this.#isSlow && !this.#socket.destroyed;
  }

  /** Resolves once the buffers are no longer needed: they were written, or the socket has closed. */
  write(kind: Frame, id: number, payload: Buffer): Promise<void> {
    if (this.#socket.destroyed) return Promise.resolve();
    const isEmpty = payload.length === 0;
    return new Promise((resolve) => {
      const settle = (): void => {
        this.#unwritten.delete(settle);
        resolve();
      };
      this.#unwritten.add(settle);
      this.#queue.push({ buffer: frameHeader(kind, id, payload.length), written: isEmpty ? settle : undefined });
      if (!isEmpty) this.#queue.push({ buffer: payload, written: settle });
      this.#pump();
    });
  }

  #pump(): void {
    const socket = this.#socket;
    if (socket.writableLength > 0 || socket.destroyed) return;
    const startedAt = performance.now();
    let bytes = 0;
    socket.cork();
    for (let next = this.#queue[0]; next; next = this.#queue[0]) {
      const { buffer, written } = next;
      if (!this.#clear && bytes > 0 && bytes + buffer.length > GATHERED_TLS_BYTES) break;
      bytes += buffer.length;
      this.#queue.shift();
      socket.write(buffer, (error) => {
        if (error) return;
        if (buffer.length > GATHERED_TLS_BYTES) this.#isSlow = performance.now() - startedAt > SLOW_WRITE_MS;
        written?.();
        this.#pump();
      });
    }
    socket.uncork();
  }
}
