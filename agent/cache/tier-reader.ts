import { KiB } from '../units.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import { CHECKSUM_SIZE } from '../workers/checksums.ts';
import { job } from '../workers/job.ts';
import type { Thread } from '../workers/thread.ts';
import type { Evictor } from './evictor.ts';
import { type PageRead, type readPages, readResidentPages } from './read-pages.ts';
import type { CachedBlock, CachedFile } from './tier-index.ts';
import type { TierParts } from './tier-parts.ts';

const READ_PAGES = job<typeof readPages>(import.meta.url, './read-pages', 'readPages');
/** Up to this size, a read from memory costs the main thread less than a message to a worker does. */
const MAX_INLINE_BYTES = 128 * KiB;

/** One reader's read-ahead stays on one thread. A second would take the core that the reader needs. */
const READS_A_THREAD = 8;

/** Carries out reads that all land in one slot, one after another, and returns how many bytes it got out of them. */
export type Borrower = (reads: readonly PageRead[]) => Promise<number>;

/** Reads the pages that cover `from` to `to` of a block into their place in a slot, and checks them. */
export class TierReader {
  readonly #parts: TierParts;
  readonly #evictor: Evictor;
  #burst: { readonly thread: Thread; running: number } | undefined;

  constructor(parts: TierParts, evictor: Evictor) {
    this.#parts = parts;
    this.#evictor = evictor;
  }

  /** For a small read from memory. `false` says nothing: try `read`. */
  readNow(block: CachedBlock, from: number, to: number, slot: Slot): boolean {
    const { buffers, files } = this.#parts;
    const fd = to - from <= MAX_INLINE_BYTES ? files.descriptorIfOpen(block.file) : undefined;
    return fd !== undefined && readResidentPages(this.#plan(fd, block, from, to, slot), buffers.memory);
  }

  /** `false`, and the block is gone, if the pages are wrong. */
  async read(block: CachedBlock, from: number, to: number, slot: Slot): Promise<boolean> {
    const { counters, index } = this.#parts;
    try {
      if (await this.#readGuarded(block, from, to, slot)) return true;
    } catch {
      if (index.holds(block)) counters.damagedBlocks++;
      await this.#evictor.removeFile(block.file);
      return false;
    }
    // Otherwise it was evicted during the read.
    if (index.holds(block)) {
      counters.damagedBlocks++;
      block.file.trustedAt = undefined;
      await this.#evictor.dropDamaged(block);
    }
    return false;
  }

  /** Hands out the reads for as much of a range's start as is here. Only of an open file, since opening may wait. */
  async lend(file: CachedFile, offset: number, end: number, slot: Slot, borrow: Borrower): Promise<number> {
    const { buffers, files, index } = this.#parts;
    const fd = files.descriptorIfOpen(file);
    if (fd === undefined) return 0;
    const { blockSize } = buffers;
    const reads: PageRead[] = [];
    for (let start = offset - (offset % blockSize); start < end; start += blockSize) {
      const block = index.block(file, start / blockSize);
      if (!block) break;
      reads.push(this.#plan(fd, block, Math.max(0, offset - start), Math.min(blockSize, end - start), slot));
    }
    return files.use(file, () => borrow(reads));
  }

  #plan(fd: number, block: CachedBlock, from: number, to: number, slot: Slot): PageRead {
    const { buffers, index, onTmpfs } = this.#parts;
    const { blockSize, pageSize } = buffers;
    const firstPage = Math.floor(from / pageSize);
    const endPage = Math.ceil(to / pageSize);
    const start = firstPage * pageSize;
    return {
      fd,
      position: block.index * blockSize + start,
      at: slot.at + start,
      length: Math.min(endPage * pageSize, index.lengthOf(block.file, block.index)) - start,
      pageSize,
      checksumsAt: slot.checksumsAt + firstPage * CHECKSUM_SIZE,
      expected: block.checksums.slice(firstPage * CHECKSUM_SIZE, endPage * CHECKSUM_SIZE),
      onTmpfs,
      wanted: { at: slot.at + from, length: to - from },
    };
  }

  async #readOnWorker(request: PageRead): Promise<boolean> {
    const isJoinable = this.#burst && this.#burst.running > 0 && this.#burst.running < READS_A_THREAD;
    const burst = (isJoinable && this.#burst) || { thread: this.#parts.workers.pick(), running: 0 };
    this.#burst = burst;
    burst.running++;
    try {
      return await burst.thread.run(READ_PAGES, request);
    } finally {
      burst.running--;
    }
  }

  #readGuarded(block: CachedBlock, from: number, to: number, slot: Slot): Promise<boolean> {
    const { buffers, files, guard } = this.#parts;
    return guard.run(async () => {
      // A read that outlasts its deadline still writes to the slot when the disk answers.
      buffers.retain(slot);
      try {
        return await files.use(
          block.file,
          async ({ fd }) =>
            this.readNow(block, from, to, slot) || this.#readOnWorker(this.#plan(fd, block, from, to, slot)),
        );
      } finally {
        buffers.release(slot);
      }
    });
  }
}
