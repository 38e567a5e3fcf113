import { MiB } from '../units.ts';
import type { CachedFile } from './cached-file.ts';
import type { ReadOnlyFile } from './data-files.ts';
import type { InPlaceStores } from './in-place-stores.ts';
import type { TierParts } from './tier-parts.ts';
import type { TierReader } from './tier-reader.ts';

/** An open waits for a check of this many bytes, about 10 ms from memory. A larger file is ready for a later open. */
const MAX_CHECKED_AT_OPEN = 32 * MiB;

/** A cache file that holds a whole version, for the kernel to read directly. */
export interface BackingFile {
  /** Read-only, and the caller's to close. The file is not evicted while this or the kernel's copy is open. */
  readonly fd: number;
  /** Equal for two results only when they are the same file, unchanged. */
  readonly identity: string;
}

/** Passthrough reads skip the checksums, so only a file that this process wrote or checked, unchanged since, goes. */
export class Handover {
  readonly #parts: TierParts;
  readonly #reader: TierReader;
  readonly #inPlace: InPlaceStores;
  /** By the file's serial. */
  readonly #checks = new Map<number, Promise<void>>();

  constructor(parts: TierParts, reader: TierReader, inPlace: InPlaceStores) {
    this.#parts = parts;
    this.#reader = reader;
    this.#inPlace = inPlace;
  }

  /** For a whole file that needs no check and no wait. `undefined` says nothing: try `open`. */
  openNow(file: CachedFile): BackingFile | undefined {
    const { files, seals } = this.#parts;
    const opened = file.trustedAt === undefined || seals.has(file) ? undefined : files.openReadOnlyNow(file);
    return opened && this.#keepIfTrusted(file, opened);
  }

  async open(file: CachedFile): Promise<BackingFile | undefined> {
    if (file.trustedAt === undefined) {
      const check = this.#checks.get(file.serial) ?? this.#startCheck(file);
      if (file.size > MAX_CHECKED_AT_OPEN) return undefined;
      await check;
      if (file.trustedAt === undefined) return undefined;
    }
    // A failure is left for the reads to find and repair.
    return this.#parts.guard.run(() => this.#openIfTrusted(file)).catch(() => undefined);
  }

  async #openIfTrusted(file: CachedFile): Promise<BackingFile | undefined> {
    const { files, seals } = this.#parts;
    await this.#inPlace.recording(file);
    await seals.lift(file);
    return this.#keepIfTrusted(file, await files.openReadOnly(file));
  }

  #keepIfTrusted(file: CachedFile, { fd, stats }: ReadOnlyFile): BackingFile | undefined {
    const { files, guard, index } = this.#parts;
    // The descriptor holds off eviction from here on, but some may have begun before it was open.
    // The kernel's reader outlives this process, and the next would punch out blocks that have no record.
    const whole = index.isWhole(file) && !this.#inPlace.recording(file);
    if (whole && guard.working && stats.ctimeMs === file.trustedAt && stats.size === file.size) {
      index.touchAll(file);
      return { fd, identity: `${stats.dev}:${stats.ino}:${stats.ctimeMs}` };
    }
    if (whole) file.trustedAt = undefined;
    files.closeDescriptor(fd);
    return undefined;
  }

  #startCheck(file: CachedFile): Promise<void> {
    const check = this.#check(file)
      .catch(() => undefined)
      .finally(() => this.#checks.delete(file.serial));
    this.#checks.set(file.serial, check);
    return check;
  }

  async #check(file: CachedFile): Promise<void> {
    const { buffers, files, guard, index } = this.#parts;
    if (!buffers.hasRoom(1, 'background')) return;
    const changeTime = (): Promise<number> => guard.run(() => files.use(file, (handle) => files.changeTime(handle)));
    const slot = buffers.take();
    try {
      const before = await changeTime();
      for (const block of file.blocks()) {
        const part = { index: block.index, from: 0, to: buffers.blockLength(file.size, block.index), slot };
        if (!block.held || !(await this.#reader.read(file, [part]))) return;
      }
      if ((await changeTime()) === before && index.isWhole(file)) file.trustedAt = before;
    } finally {
      buffers.release(slot);
    }
  }
}
