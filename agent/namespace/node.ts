import type { ObjectVersion } from '../object-version.ts';

/** What the kernel knows by one node id: a directory, or one version of an object. */
export class Node {
  readonly id: number;
  /** A directory's is its prefix: empty, or ending in `/`. */
  readonly key: string;
  readonly etag: string;
  readonly size: number;
  modifiedMs: number;
  /** References that the kernel holds. After a crash this and `opens` may be too high, but never too low. */
  lookups = 0;
  opens = 0;
  /** What all its opens read through, or 0 when their reads come to the agent. */
  backingId = 0;
  /** The fingerprint of that backing file's identity. */
  backingPrint = 0;
  /** Takes no more opens. The kernel gets another node id for the same version. */
  isRetired = false;
  /** Where its record lies in the journal. */
  recordAt = 0;
  #version: ObjectVersion | undefined;

  constructor(id: number, key: string, etag: string, size: number, modifiedMs: number) {
    this.id = id;
    this.key = key;
    this.etag = etag;
    this.size = size;
    this.modifiedMs = modifiedMs;
  }

  get isDirectory(): boolean {
    return this.key === '' || this.key.endsWith('/');
  }

  /** Always the same object, by which the read path follows a file's readers. */
  get version(): ObjectVersion {
    this.#version ??= { key: this.key, etag: this.etag, size: this.size };
    return this.#version;
  }

  get wasOpened(): boolean {
    return this.#version !== undefined;
  }
}
