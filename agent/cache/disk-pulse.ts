import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import koffi from 'koffi';
import { hasCode } from '../errors.ts';
import { KiB } from '../units.ts';
import { isOutOfDescriptors } from './data-files.ts';
import type { DiskGuard } from './disk-guard.ts';
import { COMMON_FLAGS } from './file-flags.ts';

const BEAT_MS = 1000;
/** Far longer than a disk that is only busy takes. */
const MAX_BEATS = 30;
const SECTOR = 4 * KiB;

/** Reads a sector past the page cache each second. Passthrough readers would otherwise be alone in seeing a disk fail. */
export class DiskPulse {
  readonly #path: string;
  readonly #guard: DiskGuard;
  readonly #sector: Buffer;
  /** How many have begun since the read that is under way, its own included. */
  #beats = 0;

  /** `path` is a small file that is never dirty, so that its read waits for no write. */
  constructor(path: string, guard: DiskGuard) {
    this.#path = path;
    this.#guard = guard;
    const room = Buffer.alloc(2 * SECTOR);
    this.#sector = room.subarray(SECTOR - Number(koffi.address(room) % BigInt(SECTOR)));
    const timer = setInterval(() => this.#tick(), BEAT_MS).unref();
    void guard.failed.then(() => clearInterval(timer));
  }

  /** The disk is busy, or hangs. */
  get isOverdue(): boolean {
    return this.#beats > 1;
  }

  #tick(): void {
    if (this.#beats === MAX_BEATS) this.#guard.fail(new Error(`no answer in ${(MAX_BEATS * BEAT_MS) / 1000} s`));
    if (++this.#beats === 1) void this.#read();
  }

  async #read(): Promise<void> {
    try {
      await using file = await open(this.#path, constants.O_RDONLY | constants.O_DIRECT | COMMON_FLAGS);
      await file.read(this.#sector, 0, SECTOR, 0);
    } catch (error) {
      // EINVAL is from a file system that has no direct reads.
      if (!hasCode(error, 'EINVAL') && !isOutOfDescriptors(error)) this.#guard.fail(error as Error);
    }
    this.#beats = 0;
  }
}
