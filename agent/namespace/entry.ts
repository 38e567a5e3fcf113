import type { ObjectVersion } from '../object-version.ts';
import type { ObjectInfo } from '../origin/origin.ts';
import { SMALL_FILE_BYTES } from '../read/types.ts';
import { WHOLE_FILES } from '../read/whole-reads.ts';
import { detached } from './names.ts';

/** When the bucket was asked, and for how long its answer may be used. */
export interface Stamp {
  /** From `tick`, taken before the request was sent. Of two answers, the one asked for later wins. */
  readonly askedAt: number;
  /** On the clock of `performance.now`. */
  readonly expiresAt: number;
}

/** What the bucket said of one name. The key never ends in `/`, and only a file has an ETag, a size and a time. */
export interface Entry extends ObjectInfo, Stamp {
  /** `unsure` takes the place of an answer that has proved wrong, so the bucket must be asked again. */
  readonly kind: 'file' | 'directory' | 'missing' | 'unsure';
}

let ticks = 0;

/** A clock that never gives the same value twice. */
export function tick(): number {
  return ++ticks;
}

export function fileEntry({ key, etag, size, modifiedMs }: ObjectInfo, { askedAt, expiresAt }: Stamp): Entry {
  return { kind: 'file', key, etag, size, modifiedMs, askedAt, expiresAt };
}

export function bareEntry(kind: Exclude<Entry['kind'], 'file'>, key: string, { askedAt, expiresAt }: Stamp): Entry {
  return { kind, key, etag: '', size: 0, modifiedMs: 0, askedAt, expiresAt };
}

/** A copy that can be kept for long. */
export function keepable(entry: Entry, expiresAt: number): Entry {
  return { ...entry, key: detached(entry.key), etag: detached(entry.etag), expiresAt };
}

export function agree(a: Entry, b: Entry): boolean {
  return a.kind === b.kind && a.etag === b.etag && a.size === b.size;
}

export function describes(entry: Entry | undefined, version: ObjectVersion): boolean {
  return entry?.kind === 'file' && entry.etag === version.etag && entry.size === version.size;
}

/** An empty one has nothing to fetch, so it does not count. */
export function isSmallFile(entry: Entry | undefined): entry is Entry & { readonly kind: 'file' } {
  return entry?.kind === 'file' && entry.size > 0 && entry.size <= SMALL_FILE_BYTES;
}

export function isMediumFile(entry: Entry | undefined): entry is Entry & { readonly kind: 'file' } {
  return entry?.kind === 'file' && entry.size > SMALL_FILE_BYTES && entry.size <= WHOLE_FILES.size;
}

/** An entry's object, boxed numbers, string headers and place in a map, on V8's heap. */
const ENTRY_OVERHEAD_BYTES = 220;

export function memoryOf(entry: Entry): number {
  return ENTRY_OVERHEAD_BYTES + entry.key.length + entry.etag.length;
}
