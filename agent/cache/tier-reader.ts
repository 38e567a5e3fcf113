import { KiB } from '../units.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import { CHECKSUM_SIZE } from '../workers/checksums.ts';
import { job } from '../workers/job.ts';
import type { CachedBlock, CachedFile } from './cached-file.ts';
import { isOutOfDescriptors } from './data-files.ts';
import type { Evictor } from './evictor.ts';
import { type PageRead, type readPages, readResidentPages } from './read-pages.ts';
import type { TierParts } from './tier-parts.ts';

const READ_PAGES = job<typeof readPages>(import.meta.url, './read-pages', 'readPages');
/** Up to this size, a read from memory costs the main thread less than a message to a worker does. */
const MAX_INLINE_BYTES = 128 * KiB;

/** Bytes `from` to `to` of a block. The pages that cover them go to their place in `slot`. */
export interface BlockPart {
  readonly index: number;
  readonly from: number;
  readonly to: number;
  readonly slot: Slot;
  /** Whether to read it on this thread whatever its size, if it lies in memory. That may leave the slot lodged. */
  readonly isInline?: boolean | undefined;
}

/** Carries out reads that all land in one slot, one after another, and returns how many bytes it got out of them. */
export type Borrower = (reads: readonly PageRead[]) => Promise<number>;

/** Reads pages of a tier's files, and checks them. */
export class TierReader {
  readonly #parts: TierParts;
  readonly #evictor: Evictor;

  constructor(parts: TierParts, evictor: Evictor) {
    this.#parts = parts;
    this.#evictor = evictor;
  }

  /** For one small or inline part that lies in memory. `false` says nothing: try `read`. */
  readNow(file: CachedFile, [part, another]: readonly BlockPart[]): boolean {
    const { buffers, files, seals } = this.#parts;
    if (!part || another || (part.to - part.from > MAX_INLINE_BYTES && !part.isInline)) return false;
    const fd = files.descriptorIfOpen(file);
    const block = file.block(part.index);
    if (fd === undefined || !block?.written) return false;
    const pages = this.#plan(fd, block, part);
    if (part.isInline && seals.readNow(file, part, pages)) return true;
    return readResidentPages(pages, buffers.memory);
  }

  /**
   * `false` unless all are right. The wrong ones are gone by then. Reads for one `reader` are of whole blocks, share a
   * thread, and may leave their slots lodged.
   */
  async read(file: CachedFile, parts: readonly BlockPart[], reader?: object): Promise<boolean> {
    const { counters, guard, index } = this.#parts;
    const blocks = parts.flatMap((part) => index.block(file, part.index) ?? []);
    if (blocks.length < parts.length) return false;
    let areRight: boolean[];
    try {
      areRight = await this.#readGuarded(file, blocks, parts, reader);
    } catch (error) {
      // The tier must stop offering the block, and this way its files stay.
      if (isOutOfDescriptors(error)) guard.fail(error as Error);
      // The directory was closed or set aside, which says nothing against this file.
      if (!guard.working) return false;
      if (blocks.some((block) => block.held)) counters.damagedBlocks++;
      await this.#evictor.removeFile(file);
      return false;
    }
    for (const block of blocks.filter((_, at) => !areRight[at])) {
      // Otherwise it was evicted during the read.
      if (!block.held) continue;
      counters.damagedBlocks++;
      file.trustedAt = undefined;
      await this.#evictor.dropDamaged(file, [block]);
    }
    return !areRight.includes(false);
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
      const [from, to] = [Math.max(0, offset - start), Math.min(blockSize, end - start)];
      reads.push(this.#plan(fd, block, { index: block.index, from, to, slot }));
    }
    return files.use(file, () => borrow(reads));
  }

  #plan(fd: number, block: CachedBlock, { index, from, to, slot }: BlockPart): PageRead {
    const { buffers, onTmpfs } = this.#parts;
    const { blockSize, pageSize } = buffers;
    const firstPage = Math.floor(from / pageSize);
    const endPage = Math.ceil(to / pageSize);
    const start = firstPage * pageSize;
    return {
      fd,
      position: index * blockSize + start,
      at: slot.at + start,
      length: Math.min(endPage * pageSize, buffers.blockLength(block.file.size, index)) - start,
      pageSize,
      checksumsAt: slot.checksumsAt + firstPage * CHECKSUM_SIZE,
      expected: block.checksums.slice(firstPage * CHECKSUM_SIZE, endPage * CHECKSUM_SIZE),
      onTmpfs,
      wanted: { at: slot.at + from, length: to - from },
    };
  }

  #readGuarded(
    file: CachedFile,
    blocks: readonly CachedBlock[],
    parts: readonly BlockPart[],
    reader: object | undefined,
  ): Promise<boolean[]> {
    const { buffers, files, guard, seals, workers } = this.#parts;
    return guard.run(async () => {
      // A read that outlasts its deadline still writes to the slots when the disk answers.
      for (const { slot } of parts) buffers.retain(slot);
      try {
        return await files.use(file, async ({ fd }) => {
          if (this.readNow(file, parts)) return [true];
          if (reader && (await seals.read(file, blocks, parts, reader))) return parts.map(() => true);
          const reads = blocks.map((block, at) => this.#plan(fd, block, parts[at] as BlockPart));
          return workers.runFor(reader ?? reads, READ_PAGES, reads);
        });
      } finally {
        for (const { slot } of parts) buffers.release(slot);
      }
    });
  }
}
