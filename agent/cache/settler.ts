import { closeSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { MiB } from '../units.ts';
import type { CachedFile } from './cached-file.ts';
import { PAGES_SPAN, pagesOf } from './syscalls.ts';
import type { TierParts } from './tier-parts.ts';
import { hasWriteBackFailed, isWriteBackWatched } from './write-back.ts';

/** The kernel writes a file back within about 35 s. */
export const ROUND_MS = 15_000;
const FILES_A_TURN = 64;
/** Counting its pages takes long enough to need turns of its own. */
const LARGE_FILE = 4 * MiB;
/** About 15 MiB of names. */
const MAX_FILES = 250_000;

/** Notes which new files have reached the disk, so that they need no check once the kernel drops their inodes. */
export class Settler {
  readonly #parts: Pick<TierParts, 'index' | 'files' | 'guard'>;
  #ids = new Set<string>();

  constructor(parts: Pick<TierParts, 'index' | 'files' | 'guard'>) {
    this.#parts = parts;
    const timer = setInterval(() => void this.#round(), ROUND_MS).unref();
    void parts.guard.failed.then(() => clearInterval(timer));
  }

  /** For a whole file that has just been written or checked. */
  add(file: CachedFile): void {
    if (this.#ids.size < MAX_FILES) this.#ids.add(file.id);
  }

  async #round(): Promise<void> {
    const ids = this.#ids;
    this.#ids = new Set();
    let count = 0;
    for (const id of ids) {
      const file = this.#parts.index.fileNamed(id);
      if (file?.trustedAt !== undefined) await this.#look(file);
      if (++count % FILES_A_TURN === 0) await setImmediate();
    }
  }

  async #look(file: CachedFile): Promise<void> {
    const { files } = this.#parts;
    // An open would challenge the lease of a change.
    const opened = files.isChanging(file.id) ? undefined : files.openReadOnlyNow(file);
    if (!opened) return;
    const { fd, stats } = opened;
    const isLarge = file.size > LARGE_FILE;
    let areWritten: boolean | undefined = true;
    for (let position = 0; areWritten && position < file.size; position += PAGES_SPAN) {
      if (isLarge) await setImmediate();
      areWritten = pagesOf(fd, position)?.areWritten;
    }
    if (areWritten === false) this.add(file);
    if (areWritten && stats.ctimeMs === file.trustedAt)
      file.isSettled ||= !hasWriteBackFailed(fd) && isWriteBackWatched(fd);
    // One that was removed meanwhile is freed by its last close, which waits for the disk.
    if (isLarge) files.closeDescriptor(fd);
    else closeSync(fd);
  }
}
