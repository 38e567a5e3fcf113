import type { Mapping } from '../mapping.ts';
import { MiB } from '../units.ts';
import { job } from '../workers/job.ts';
import type { CachedBlock, CachedFile } from './cached-file.ts';
import type { checkMapping } from './read-pages.ts';
import { runsOf } from './runs.ts';
import { Seal } from './seal.ts';
import { takeLease } from './syscalls.ts';
import type { TierParts } from './tier-parts.ts';
import type { BlockPart } from './tier-reader.ts';

const CHECK_MAPPING = job<typeof checkMapping>(import.meta.url, './read-pages', 'checkMapping');
/** Each keeps a descriptor open. Further files are copied. */
const MAX_SEALS = 32;
/** Shorter runs, such as a loader's that jumps between tensors, cost more to map than to copy. */
const MIN_MAPPED_BYTES = 8 * MiB;

/** Checks whole files of the memory tier where they lie, which saves copying them into the pool. */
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
    const { buffers, files, hasHugePages, index, workers } = this.#parts;
    if (parts.length * buffers.blockSize < MIN_MAPPED_BYTES) return false;
    const [run, another] = runsOf(parts);
    // Small pages take as long to map as to copy.
    if (!hasHugePages || !run || another || !index.isWhole(file) || files.isChanging(file.id)) return false;
    const seal = this.#seals.get(file.serial) ?? this.#seal(file);
    if (!seal) return false;
    const slots = run.map(({ slot }) => slot);
    const { blockSize, pageSize, memory } = buffers;
    const checksumsAt = slots.map((slot) => slot.checksumsAt);
    for (const [at, block] of blocks.entries()) memory.write(block.checksums, checksumsAt[at] as number, 'latin1');
    const position = run[0].index * blockSize;
    const length = Math.min(run.length * blockSize, file.size - position);
    return seal.lodge(slots, position, length, (mapping: Mapping) =>
      workers.runFor(reader, CHECK_MAPPING, { mapping, blockSize, pageSize, checksumsAt }),
    );
  }

  /** Comes before the agent changes the file or opens it again. */
  async lift(file: CachedFile): Promise<void> {
    await this.#seals.get(file.serial)?.lift();
  }

  /** Comes before the tier is given up, since its next user could not open a sealed file. */
  async liftAll(): Promise<void> {
    await Promise.all([...this.#seals.values()].map((seal) => seal.lift()));
  }

  #seal(file: CachedFile): Seal | undefined {
    const { buffers, files } = this.#parts;
    const fd = files.descriptorIfOpen(file);
    if (fd === undefined || this.#seals.size === MAX_SEALS || !takeLease(fd)) return undefined;
    const seal = new Seal(fd, buffers);
    this.#seals.set(file.serial, seal);
    void seal.ended.then(() => this.#seals.delete(file.serial));
    void files.use(file, () => seal.ended);
    return seal;
  }
}
