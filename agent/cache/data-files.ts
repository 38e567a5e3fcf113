import { close, constants, fstat, fstatSync, open as openCallback, type Stats } from 'node:fs';
import { type FileHandle, open, opendir, rm, unlink } from 'node:fs/promises';
import { promisify } from 'node:util';
import { hasCode } from '../errors.ts';
import type { CachedFile } from './cached-file.ts';
import { COMMON_FLAGS, CREATE_FLAGS, FILE_MODE } from './file-flags.ts';
import { openIfCached } from './syscalls.ts';

/** Few enough that many directories fit under a limit of 1,024 descriptors. */
const MAX_IDLE_HANDLES = 32;
/** Node adds this flag to its own opens, but does not export it. */
const O_CLOEXEC = 0x80000;
const openDescriptor = promisify(openCallback);
const statDescriptor = promisify(fstat);

interface Entry {
  readonly opening: Promise<FileHandle>;
  handle: FileHandle | undefined;
  users: number;
}

/** It says nothing against the file or its directory. */
export function isOutOfDescriptors(error: unknown): boolean {
  return hasCode(error, 'EMFILE') || hasCode(error, 'ENFILE');
}

/** A descriptor of the caller's own. */
export interface ReadOnlyFile {
  readonly fd: number;
  readonly stats: Stats;
}

/** A tier's files. Each has one shared descriptor, so any other user of it is a passthrough reader. */
export class DataFiles {
  readonly #directory: string;
  readonly #opensFromMemory: boolean;
  /** By the file's serial. */
  readonly #entries = new Map<number, Entry>();
  readonly #turns = new Map<string, Promise<unknown>>();
  #isClosed = false;

  constructor(directory: string, opensFromMemory: boolean) {
    this.#directory = directory;
    this.#opensFromMemory = opensFromMemory;
  }

  pathOf(name: string): string {
    return `${this.#directory}/${name}`;
  }

  /** For use before the next `await` only. */
  descriptorIfOpen(file: CachedFile): number | undefined {
    return this.#entries.get(file.serial)?.handle?.fd;
  }

  /** Creates the file if it is not yet on disk. */
  async use<T>(file: CachedFile, work: (handle: FileHandle) => Promise<T>): Promise<T> {
    const entry = this.#entries.get(file.serial) ?? { opening: this.#open(file), handle: undefined, users: 0 };
    this.#entries.delete(file.serial);
    this.#entries.set(file.serial, entry);
    entry.users++;
    try {
      entry.handle ??= await entry.opening;
      return await work(entry.handle);
    } finally {
      entry.users--;
      if (!entry.handle || file.reserved === 0 || this.#isClosed) this.#closeIfIdle(file.serial);
      for (const oldest of this.#entries.keys()) {
        if (this.#entries.size <= MAX_IDLE_HANDLES) break;
        this.#closeIfIdle(oldest);
      }
    }
  }

  async changeTime(handle: FileHandle): Promise<number> {
    return (await this.#stat(handle.fd)).ctimeMs;
  }

  /** Runs the changes to one name in the order in which they were asked for. */
  inTurn<T>(id: string, change: () => Promise<T>): Promise<T> {
    const result = this.#turns.get(id)?.then(change) ?? change();
    const forget = (): void => void (this.#turns.get(id) === turn && this.#turns.delete(id));
    const turn: Promise<void> = result.then(forget, forget);
    this.#turns.set(id, turn);
    return result;
  }

  isChanging(id: string): boolean {
    return this.#turns.has(id);
  }

  /** Saves the trip to a thread where the open cannot wait. Never fails: `undefined` says nothing. */
  openReadOnlyNow(file: CachedFile): ReadOnlyFile | undefined {
    if (!this.#opensFromMemory) return undefined;
    const fd = openIfCached(this.pathOf(file.id), constants.O_RDONLY | COMMON_FLAGS | O_CLOEXEC);
    if (fd === undefined) return undefined;
    try {
      return { fd, stats: fstatSync(fd) };
    } catch {
      this.closeDescriptor(fd);
      return undefined;
    }
  }

  async openReadOnly(file: CachedFile): Promise<ReadOnlyFile> {
    const opened = this.openReadOnlyNow(file);
    if (opened) return opened;
    const fd = await openDescriptor(this.pathOf(file.id), constants.O_RDONLY | COMMON_FLAGS);
    try {
      return { fd, stats: await this.#stat(fd) };
    } catch (error) {
      this.closeDescriptor(fd);
      throw error;
    }
  }

  closeDescriptor(fd: number): void {
    close(fd, () => undefined);
  }

  async remove(file: CachedFile): Promise<void> {
    await this.#unlink(file.id);
    await this.#closeIfIdle(file.serial);
  }

  /** Removes files that the index lost in a power cut. */
  async sweep(isWanted: (id: string) => boolean): Promise<void> {
    for await (const { name } of await opendir(this.#directory, { bufferSize: 1024 })) {
      if (!isWanted(name)) await this.inTurn(name, async () => void (isWanted(name) || (await this.#unlink(name))));
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#entries.keys()].map((serial) => this.#closeIfIdle(serial)));
  }

  async #open(file: CachedFile): Promise<FileHandle> {
    const path = this.pathOf(file.id);
    if (file.onDisk) return open(path, constants.O_RDWR | COMMON_FLAGS);
    const handle = await open(path, CREATE_FLAGS, FILE_MODE).catch(async (error: unknown) => {
      if (!hasCode(error, 'EEXIST')) throw error;
      // A leftover may still have passthrough readers, so it is replaced and not written over.
      await this.#unlink(file.id);
      return open(path, CREATE_FLAGS, FILE_MODE);
    });
    file.onDisk = true;
    return handle;
  }

  #stat(fd: number): Stats | Promise<Stats> {
    return this.#opensFromMemory ? fstatSync(fd) : statDescriptor(fd);
  }

  #unlink(name: string): Promise<void> {
    const path = this.pathOf(name);
    // `rm` takes anything, but makes three trips to a thread.
    return unlink(path).catch(() => rm(path, { force: true, recursive: true }));
  }

  async #closeIfIdle(serial: number): Promise<void> {
    const entry = this.#entries.get(serial);
    if (entry?.users !== 0) return;
    this.#entries.delete(serial);
    await entry.handle?.close().catch(() => undefined);
  }
}
