import { closeSync, constants, fstatSync, ftruncateSync, openSync } from 'node:fs';
import koffi from 'koffi';
import { fallocate, lastSystemError } from '../libc.ts';
import { Access, type Mapping, map, unmap } from '../mapping.ts';

/**
 * A file on a tmpfs, as memory. A store costs no system call and outlives this process. One through `words` or
 * `doubles` is a single instruction, so a kill cannot tear it.
 */
export class MappedFile {
  readonly bytes: Buffer;
  readonly words: Uint32Array;
  readonly doubles: Float64Array;
  readonly #fd: number;
  readonly #mapping: Mapping;

  /** Opens or creates the file, and extends it with a hole if it is shorter than `minimumSize`. */
  constructor(path: string, minimumSize: number) {
    this.#fd = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
    try {
      const size = Math.max(fstatSync(this.#fd).size, minimumSize);
      ftruncateSync(this.#fd, size);
      const mapping = map(this.#fd, 0, size, Access.READ_WRITE);
      if (!mapping) throw lastSystemError('mmap');
      this.#mapping = mapping;
      const memory = koffi.view(BigInt(mapping.address), size);
      this.bytes = Buffer.from(memory);
      this.words = new Uint32Array(memory);
      this.doubles = new Float64Array(memory);
    } catch (error) {
      closeSync(this.#fd);
      throw error;
    }
  }

  /** Call before first touching a range: on a full tmpfs this throws, where the touch would raise SIGBUS. */
  reserve(offset: number, length: number): void {
    while (fallocate(this.#fd, 0, offset, length) !== 0) {
      const error = lastSystemError('fallocate');
      if (error.code !== 'EINTR') throw error;
    }
  }

  /** The views must not be used afterwards. */
  close(): void {
    unmap(this.#mapping);
    closeSync(this.#fd);
  }
}
