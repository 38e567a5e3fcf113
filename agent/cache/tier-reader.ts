import { KiB } from '../units.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import { CHECKSUM_SIZE } from '../workers/checksums.ts';
import { job } from '../workers/job.ts';
import type { Evictor } from './evictor.ts';
import { type PageRead, type readPages, readResidentPages } from './read-pages.ts';
import type { CachedBlock } from './tier-index.ts';
import type { TierParts } from './tier-parts.ts';

const READ_PAGES = job<typeof readPages>(import.meta.url, './read-pages', 'readPages');
/** Up to this size, a read from memory costs the main thread less than a message to a worker does. */
const MAX_INLINE_BYTES = 128 * KiB;

export class TierReader {
  readonly #parts: TierParts;
  readonly #evictor: Evictor;

  constructor(parts: TierParts, evictor: Evictor) {
    this.#parts = parts;
    this.#evictor = evictor;
  }

  /** Puts the pages that cover `from` to `to` at their place in `slot`. `false`, and the block is gone, if they are wrong. */
  async read(block: CachedBlock, from: number, to: number, slot: Slot): Promise<boolean> {
    const { buffers, counters, index } = this.#parts;
    const { pageSize } = buffers;
    const firstPage = Math.floor(from / pageSize);
    const endPage = Math.ceil(to / pageSize);
    const start = firstPage * pageSize;
    const length = Math.min(endPage * pageSize, index.lengthOf(block.file, block.index)) - start;
    const checksumsAt = slot.checksumsAt + firstPage * CHECKSUM_SIZE;
    const expected = block.checksums.slice(firstPage * CHECKSUM_SIZE, endPage * CHECKSUM_SIZE);
    const position = block.index * buffers.blockSize + start;
    const { onTmpfs } = this.#parts;
    const requestFor = (fd: number): PageRead => ({
      fd,
      position,
      at: slot.at + start,
      length,
      pageSize,
      checksumsAt,
      onTmpfs,
    });
    try {
      const fd = this.#parts.files.descriptorIfOpen(block.file);
      const whole =
        (fd !== undefined && this.#readInline(requestFor(fd))) || (await this.#readOnWorker(block, slot, requestFor));
      if (whole && buffers.memory.toString('latin1', checksumsAt, checksumsAt + expected.length) === expected)
        return true;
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

  #readInline(request: PageRead): boolean {
    return request.length <= MAX_INLINE_BYTES && readResidentPages(request, this.#parts.buffers.memory);
  }

  #readOnWorker(block: CachedBlock, slot: Slot, requestFor: (fd: number) => PageRead): Promise<boolean> {
    const { buffers, files, guard, workers } = this.#parts;
    return guard.run(async () => {
      // A read that outlasts its deadline still writes to the slot when the disk answers.
      buffers.retain(slot);
      try {
        return await files.use(block.file, async ({ fd }) => {
          const request = requestFor(fd);
          return this.#readInline(request) || workers.pick().run(READ_PAGES, request);
        });
      } finally {
        buffers.release(slot);
      }
    });
  }
}
