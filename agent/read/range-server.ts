import type { Borrower } from '../cache/tier-reader.ts';
import type { ObjectVersion } from '../object-version.ts';
import { Failure } from '../origin/failure.ts';
import type { ReadParts } from './read-parts.ts';
import type { ReadPath, Want } from './read-path.ts';
import type { Effort, PeerLease, RangeServer, ServeRequest } from './types.ts';

function purposeOf(effort: Effort): Want['purpose'] {
  return effort === 'held' ? undefined : effort;
}

function isOutage(error: unknown): boolean {
  return error instanceof Failure && (error.kind === 'busy' || error.kind === 'unreachable');
}

/** The read path as peers use it. */
export class PeerRangeServer implements RangeServer {
  readonly #parts: ReadParts;
  readonly #path: ReadPath;
  /** Askers may still reach the bucket, and would otherwise wait here for each stripe. */
  #isCutOff = false;

  constructor(parts: ReadParts, path: ReadPath) {
    this.#parts = parts;
    this.#path = path;
  }

  async lend({ version, offset, length, effort, mayWaitForPeers }: ServeRequest, borrow: Borrower): Promise<number> {
    const { buffers, cache } = this.#parts;
    if (!buffers.hasRoom(1, effort)) return 0;
    const object = this.#path.name(version);
    const want = {
      object,
      offset,
      end: Math.min(object.size, offset + length),
      purpose: purposeOf(effort),
      mayWaitForPeers,
    };
    const slot = buffers.take();
    try {
      const count = await cache.lend(object, offset, want.end, slot, borrow);
      for (const index of buffers.indexesOf(offset, offset + count)) this.#path.touch(want, index);
      return count;
    } finally {
      buffers.release(slot);
    }
  }

  async *serve({
    version,
    offset: start,
    length,
    effort,
    mayWaitForPeers,
  }: ServeRequest): AsyncGenerator<PeerLease, void> {
    const { buffers, cache } = this.#parts;
    const object = this.#path.name(version);
    const purpose = effort === 'owner' && this.#isCutOff ? undefined : purposeOf(effort);
    const last = Math.min(object.size, start + length);
    for (let offset = start; offset < last; ) {
      // Cached blocks go one at a time, so a slow asker ties up little. The others go together, as one fetch.
      const indexes = buffers.indexesOf(offset, last);
      const cachedAt = indexes.findIndex((index) => cache.find(object, index));
      const count = cachedAt < 0 ? indexes.length : Math.max(1, cachedAt);
      const end = Math.min(last, (Math.floor(offset / buffers.blockSize) + count) * buffers.blockSize);
      const pieces = await this.#path.request({ object, offset, end, purpose, mayWaitForPeers });
      // A later piece may fail while an earlier one is awaited.
      for (const { ready } of pieces) if (ready !== true) ready.catch(() => undefined);
      try {
        for (let piece = pieces[0]; piece && (await piece.ready); piece = pieces[0]) {
          pieces.shift();
          offset += piece.length;
          yield this.#path.leaseToPeer(piece);
        }
      } finally {
        this.#path.abandon(pieces);
      }
    }
  }

  noteStall({ key }: ObjectVersion): void {
    if (!this.#isCutOff) void this.#awaitBucket(key);
  }

  async #awaitBucket(key: string): Promise<void> {
    this.#isCutOff = true;
    // A listing, since the object itself may be what is broken. Each call retries, with pauses, before it fails.
    const request = { prefix: key, recursive: false, maxKeys: 1 };
    while (this.#isCutOff) this.#isCutOff = await this.#parts.origin.list(request).then(() => false, isOutage);
  }
}
