import type { Mapping } from '../mapping.ts';
import { KiB, MiB } from '../units.ts';
import { job } from '../workers/job.ts';
import type { CachedBlock, CachedFile } from './cached-file.ts';
import { takeLease } from './lease.ts';
import { type checkMapping, isRight, type PageRead } from './read-pages.ts';
import { runsOf } from './runs.ts';
import { type Guest, Seal } from './seal.ts';
import type { TierParts } from './tier-parts.ts';
import type { BlockPart } from './tier-reader.ts';

const CHECK_MAPPING = job<typeof checkMapping>(import.meta.url, './read-pages', 'checkMapping');
/** Each keeps a descriptor open. Further files are copied. */
const MAX_SEALS = 32;
/** Shorter runs, such as a loader's that jumps between tensors, cost more to map than to copy. */
const MIN_MAPPED_BYTES = 8 * MiB;
/** The kernel's least read-ahead. A smaller read is seldom followed by its neighbours. */
const MIN_STREAMED_BYTES = 128 * KiB;

/** The memory tier's seals. Whole files are checked where they lie, which saves copying them into the pool. */
export class Seals {
  readonly #parts: Omit<TierParts, 'seals'>;
  /** By the file's serial. */
  readonly #seals = new Map<number, Seal>();

  constructor(parts: Omit<TierParts, 'seals'>) {
    this.#parts = parts;
  }

  /** For whole blocks. `false` says nothing: copy them. */
  async read(
    file: CachedFile,
    blocks: readonly CachedBlock[],
    parts: readonly BlockPart[],
    reader: object,
  ): Promise<boolean> {
    const { buffers, workers } = this.#parts;
    if (parts.length * buffers.blockSize < MIN_MAPPED_BYTES) return false;
    const [run, another] = runsOf(parts);
    const seal = run && !another ? this.#sealOf(file) : undefined;
    if (!run || !seal) return false;
    const slots = run.map(({ slot }) => slot);
    const { blockSize, pageSize, memory } = buffers;
    const checksumsAt = slots.map((slot) => slot.checksumsAt);
    for (const [at, block] of blocks.entries()) memory.write(block.checksums, checksumsAt[at] as number, 'latin1');
    return seal.lodge(slots, run[0].index * blockSize, (mapping: Mapping) =>
      workers.runFor(reader, CHECK_MAPPING, { mapping, blockSize, pageSize, checksumsAt }),
    );
  }

  /** The same for the pages of one part, on this thread. */
  readNow(file: CachedFile, { index, slot }: BlockPart, pages: PageRead): boolean {
    const { blockSize, memory } = this.#parts.buffers;
    if (file.size < MIN_MAPPED_BYTES || pages.length < MIN_STREAMED_BYTES) return false;
    const check = (block: Buffer): boolean => isRight(pages, memory, block, pages.at - slot.at);
    return this.#sealOf(file)?.lodgeNow(slot, index * blockSize, check) ?? false;
  }

  /** For a file that is open. See `Seal.admit`. */
  admit(file: CachedFile, guest: Guest): (() => void) | undefined {
    return (this.#seals.get(file.serial) ?? this.#seal(file))?.admit(guest);
  }

  has(file: CachedFile): boolean {
    return this.#seals.has(file.serial);
  }

  /** Comes before the agent drops these blocks. Nobody reads an unwritten one from a mapping. */
  async unmap(file: CachedFile, blocks: readonly CachedBlock[]): Promise<void> {
    const indexes = blocks.filter(({ written }) => written).map(({ index }) => index);
    if (indexes.length > 0) await this.#seals.get(file.serial)?.unmap(indexes);
  }

  /** Comes before the agent removes the file or opens it again. */
  async lift(file: CachedFile): Promise<void> {
    await this.#seals.get(file.serial)?.lift();
  }

  /** Comes before the tier is given up, since its next user could not open a sealed file. */
  async liftAll(): Promise<void> {
    await Promise.all([...this.#seals.values()].map((seal) => seal.lift()));
  }

  #sealOf(file: CachedFile): Seal | undefined {
    const { files, hasHugePages, index } = this.#parts;
    // Small pages take as long to map as to copy.
    if (!hasHugePages || !index.isWhole(file) || files.isChanging(file.id)) return undefined;
    return this.#seals.get(file.serial) ?? this.#seal(file);
  }

  #seal(file: CachedFile): Seal | undefined {
    const { buffers, files } = this.#parts;
    const fd = files.descriptorIfOpen(file);
    if (fd === undefined || this.#seals.size === MAX_SEALS || !takeLease(fd)) return undefined;
    const seal = new Seal(fd, file.size, buffers);
    this.#seals.set(file.serial, seal);
    void seal.ended.then(() => this.#seals.delete(file.serial));
    void files.use(file, () => seal.ended);
    return seal;
  }
}
