import { hasCode } from '../errors.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import { HUGE_PAGE } from '../workers/memory-advice.ts';
import type { Span } from '../workers/transfer.ts';
import type { CachedBlock, CachedFile, CacheKey } from './cached-file.ts';
import { changeInTrust } from './change-in-trust.ts';
import { isOutOfDescriptors } from './data-files.ts';
import { type Evictor, isNoSpace } from './evictor.ts';
import { keepEndsSmall } from './huge-pages.ts';
import { runsOf } from './runs.ts';
import { SmallFileWriter } from './small-file-writer.ts';
import type { TierParts } from './tier-parts.ts';

/** A block in a pool slot, with its checksums. */
export interface SlottedBlock {
  readonly index: number;
  readonly slot: Slot;
}

/** Blocks of one object. The caller holds their slots until the store settles. */
export interface StoreRequest {
  readonly key: CacheKey;
  readonly blocks: readonly SlottedBlock[];
  readonly own: boolean;
  /** `false` takes free room only. */
  readonly mayEvict: boolean;
  /** Displaces even what `keep_seconds` keeps. */
  readonly isForced?: boolean;
  /** Passthrough is wanted, so the object's directory evicts even where another has free room. */
  readonly keepsTogether?: boolean;
  /** The store begins once this has resolved. */
  readonly after?: Promise<void> | undefined;
}

interface Write {
  readonly block: CachedBlock;
  readonly index: number;
  readonly bytes: Span;
}

interface Batch {
  readonly writes: Write[];
  readonly done: Promise<void>;
}

export class TierWriter {
  readonly #parts: TierParts;
  readonly #evictor: Evictor;
  readonly #smallFiles: SmallFileWriter;
  /** By each file's serial, the writes that wait for its next turn. */
  readonly #batches = new Map<number, Batch>();

  constructor(parts: TierParts, evictor: Evictor) {
    this.#parts = parts;
    this.#evictor = evictor;
    this.#smallFiles = new SmallFileWriter(parts);
  }

  /** Stores as many of the blocks as there is room for, from the first on. */
  async store({ key, blocks, own, mayEvict, isForced }: StoreRequest): Promise<void> {
    const { files, guard, index, store } = this.#parts;
    // Places that a fetch in place has given up stay taken until its turn has come.
    const isTaken = (block: SlottedBlock): boolean => index.file(key)?.block(block.index)?.written === false;
    if (files.isChanging(key.id) && blocks.some(isTaken)) await files.inTurn(key.id, async () => undefined);
    const absent = blocks.filter((block) => !index.block(key, block.index));
    const room = mayEvict ? this.#evictor.capacity : this.#evictor.freeBytes;
    let bytes = 0;
    for (const block of absent) {
      const cost = index.costOf(key, block.index);
      if (bytes + cost <= room) bytes += cost;
    }
    if (bytes === 0) return;
    let recorded: Promise<void> | undefined;
    const claim = own ? 'own' : 'copy';
    const writes = await this.#evictor.withRoom(bytes, isForced ? 'force' : claim, () => {
      const reserved = absent.flatMap((block) => this.#reserve(key, block, own) ?? []);
      // In the same step, so that records change in the order in which the index does.
      if (reserved.length > 0)
        recorded = store.put(reserved.map(({ block }) => block)).catch((error: Error) => guard.fail(error));
      return reserved;
    });
    if (!writes[0]) return;
    // Records go first. Their checksums expose missing data, whereas data without a record would be space lost.
    await guard.run(async () => recorded);
    await this.#write(writes[0].block.file, writes);
  }

  #reserve(key: CacheKey, { index: position, slot }: SlottedBlock, own: boolean): Write | undefined {
    const { buffers, index } = this.#parts;
    if (index.costOf(key, position) > this.#evictor.freeBytes) return undefined;
    const length = buffers.blockLength(key.size, position);
    const block = index.reserve(key, position, buffers.checksumsOf(slot, length), own);
    return block && { block, index: position, bytes: { at: slot.at, length } };
  }

  #write(file: CachedFile, added: readonly Write[]): Promise<void> {
    let batch = this.#batches.get(file.serial);
    if (!batch) {
      const writes: Write[] = [];
      batch = { writes, done: this.#flushInTurn(file, writes) };
      this.#batches.set(file.serial, batch);
    }
    batch.writes.push(...added);
    return batch.done;
  }

  async #flushInTurn(file: CachedFile, writes: Write[]): Promise<void> {
    const { files, guard, index } = this.#parts;
    const existed = file.onDisk;
    // Lets stores whose records were written together join this batch.
    await new Promise(setImmediate);
    try {
      await files.inTurn(file.id, async () => {
        this.#batches.delete(file.serial);
        const wanted = writes.filter(({ block }) => block.held);
        if (wanted.length === 0) return;
        await guard.run(() => this.#writeAll(file, wanted));
        for (const { block } of wanted) index.markWritten(block);
        if (index.isWhole(file)) this.#parts.settler?.add(file);
      });
    } catch (error) {
      if (isOutOfDescriptors(error)) {
        await this.#evictor.dropUnwritten(
          file,
          writes.map(({ block }) => block),
        );
      } else if (isNoSpace(error) || hasCode(error, 'EFBIG')) {
        if (isNoSpace(error)) this.#evictor.noteNoSpace();
        for (const { block } of writes) await this.#evictor.dropDamaged(file, [block]);
      } else if (existed && hasCode(error, 'ENOENT')) await this.#evictor.removeFile(file);
      else throw error;
    }
  }

  async #writeAll(file: CachedFile, writes: readonly Write[]): Promise<void> {
    const { files, hasHugePages } = this.#parts;
    const { blockSize, memory } = this.#parts.buffers;
    const isLarge = file.size > blockSize || file.size >= HUGE_PAGE;
    if (!isLarge && !file.onDisk && writes[0] && (await this.#smallFiles.create(file, writes[0].bytes))) return;
    await changeInTrust(files, file, isLarge, async (handle) => {
      for (const run of runsOf(writes)) {
        const buffers = run.map(({ bytes: { at, length } }) => memory.subarray(at, at + length));
        const position = run[0].index * blockSize;
        const length = buffers.reduce((sum, buffer) => sum + buffer.length, 0);
        if (hasHugePages && isLarge) await keepEndsSmall(handle.fd, position, length);
        if ((await handle.writev(buffers, position)).bytesWritten < length) {
          throw Object.assign(new Error('short write'), { code: 'ENOSPC' });
        }
      }
    });
  }
}
