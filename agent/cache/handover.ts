import { MiB } from '../units.ts';
import type { CachedFile } from './cached-file.ts';
import type { ReadOnlyFile } from './data-files.ts';
import type { Evictor } from './evictor.ts';
import type { InPlaceStores } from './in-place-stores.ts';
import { PAGES_SPAN, pagesOf } from './syscalls.ts';
import type { TierParts } from './tier-parts.ts';
import type { TierReader } from './tier-reader.ts';
import { hasWriteBackFailed, isWriteBackWatched, watchWriteBack } from './write-back.ts';

/** An open waits for a check of this many bytes, about 10 ms from memory. A larger file is ready for a later open. */
const MAX_CHECKED_AT_OPEN = 32 * MiB;

/** A cache file that holds a whole version, for the kernel to read directly. */
export interface BackingFile {
  /** Read-only, and the caller's to close. The file is not evicted while this or the kernel's copy is open. */
  readonly fd: number;
  /** Equal for two results only when they are the same file, unchanged. */
  readonly identity: string;
}

function startsInMemory(fd: number, size: number): boolean {
  return (pagesOf(fd, 0)?.bytes ?? 0) >= Math.min(size, PAGES_SPAN);
}

/** Passthrough reads skip the checksums, so only a file that this process wrote or checked, unchanged since, goes. */
export class Handover {
  readonly #parts: TierParts;
  readonly #reader: TierReader;
  readonly #inPlace: InPlaceStores;
  readonly #evictor: Evictor;
  /** By the file's serial, the check or removal that is under way. */
  readonly #verdicts = new Map<number, Promise<void>>();

  constructor(parts: TierParts, reader: TierReader, inPlace: InPlaceStores, evictor: Evictor) {
    this.#parts = parts;
    this.#reader = reader;
    this.#inPlace = inPlace;
    this.#evictor = evictor;
  }

  /** For a whole file that needs no check and no wait. `undefined` says nothing: try `open`. */
  openNow(file: CachedFile): BackingFile | undefined {
    const { files, seals } = this.#parts;
    const opened = file.trustedAt === undefined || seals.has(file) ? undefined : files.openReadOnlyNow(file);
    return opened && this.#keepIfTrusted(file, opened);
  }

  async open(file: CachedFile): Promise<BackingFile | undefined> {
    const backing = await this.#openIfTrusted(file);
    if (backing || file.trustedAt !== undefined) return backing;
    const verdict = this.#verdicts.get(file.serial) ?? this.#awaitVerdict(file, this.#check(file));
    if (file.size > MAX_CHECKED_AT_OPEN) return undefined;
    await verdict;
    return this.#openIfTrusted(file);
  }

  async #openIfTrusted(file: CachedFile): Promise<BackingFile | undefined> {
    const { files, guard, seals } = this.#parts;
    if (file.trustedAt === undefined) return undefined;
    const opening = guard.run(async () => {
      await this.#inPlace.recording(file);
      await seals.lift(file);
      return this.#keepIfTrusted(file, await files.openReadOnly(file));
    });
    // A failure is left for the reads to find and repair.
    return opening.catch(() => undefined);
  }

  #keepIfTrusted(file: CachedFile, { fd, stats }: ReadOnlyFile): BackingFile | undefined {
    const { files, guard, index, pulse } = this.#parts;
    // The descriptor holds off eviction from here on, but some may have begun before it was open.
    // The kernel's reader outlives this process, and the next would punch out blocks that have no record.
    const whole = index.isWhole(file) && !this.#inPlace.recording(file);
    const isUnchanged = stats.ctimeMs === file.trustedAt && stats.size === file.size;
    const isTrusted = whole && guard.working && isUnchanged && this.#hasKeptWrites(file, fd);
    // Only the agent's own reads of a disk have a deadline.
    if (isTrusted && (!pulse?.isOverdue || startsInMemory(fd, file.size))) {
      index.touchAll(file);
      return { fd, identity: `${stats.dev}:${stats.ino}:${stats.ctimeMs}` };
    }
    if (whole && !isTrusted) file.trustedAt = undefined;
    files.closeDescriptor(fd);
    return undefined;
  }

  #hasKeptWrites(file: CachedFile, fd: number): boolean {
    const { counters, onTmpfs } = this.#parts;
    if (onTmpfs) return true;
    if (!hasWriteBackFailed(fd)) return file.isSettled || isWriteBackWatched(fd);
    // A check would pass for as long as the page cache has the bytes.
    counters.damagedBlocks++;
    void this.#awaitVerdict(file, this.#evictor.removeFile(file));
    return false;
  }

  #awaitVerdict(file: CachedFile, work: Promise<void>): Promise<void> {
    const verdict = work.catch(() => undefined).finally(() => this.#verdicts.delete(file.serial));
    this.#verdicts.set(file.serial, verdict);
    return verdict;
  }

  async #check(file: CachedFile): Promise<void> {
    const { buffers, files, guard, index } = this.#parts;
    if (!index.isWhole(file) || !buffers.hasRoom(1, 'background')) return;
    const changeTime = (): Promise<number> => guard.run(() => files.use(file, (handle) => files.changeTime(handle)));
    const slot = buffers.take();
    try {
      // The check may read pages that the disk has yet to take.
      await guard.run(() => files.use(file, async ({ fd }) => watchWriteBack(fd)));
      const before = await changeTime();
      for (const block of file.blocks()) {
        const part = { index: block.index, from: 0, to: buffers.blockLength(file.size, block.index), slot };
        if (!block.held || !(await this.#reader.read(file, [part]))) return;
      }
      if ((await changeTime()) !== before || !index.isWhole(file)) return;
      file.trustedAt = before;
      file.isSettled = false;
      this.#parts.settler?.add(file);
    } finally {
      buffers.release(slot);
    }
  }
}
