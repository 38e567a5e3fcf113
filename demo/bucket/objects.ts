import { hash } from 'node:crypto';
import { seededView } from '../seeded-bytes.ts';

export interface ObjectTraits {
  readonly type?: 'Normal' | 'Multipart' | 'Appendable';
  /** The three archive classes cannot be read unless `restore` is `done`. */
  readonly storageClass?: 'Standard' | 'IA' | 'Archive' | 'ColdArchive' | 'DeepColdArchive';
  readonly restore?: 'ongoing' | 'done';
  readonly contentEncoding?: string;
  /** Absent until a GET fetches it, as with mirroring back-to-origin. */
  readonly mirrored?: boolean;
  readonly etag?: string;
  readonly modifiedMs?: number;
}

/** The bytes of `seededBytes(seed, size)`, after an optional header. They take no memory. */
export interface SeededContent {
  readonly size: number;
  readonly seed: number;
  readonly header?: Uint8Array;
}

export type Content = string | Uint8Array | SeededContent | { readonly symlinkTo: string };

export interface StoredObject extends ObjectTraits {
  readonly size: number;
  /** Without quotes. */
  readonly etag: string;
  readonly modifiedMs: number;
  readonly symlinkTo?: string;
  /** The range in pieces of at most `maxPiece` bytes. A piece is valid until the next is asked for. */
  read(start: number, end: number, maxPiece: number): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

export interface Totals {
  bytes: number;
  objects: number;
}

/** Finds the first key that is not below `from`. Both are in sortable form, and `from` only moves forwards. */
export type Seek = (from: string) => string | undefined;

/** Somewhere that objects come from. */
export interface ObjectSource {
  /** Given by a source that is too large to walk. */
  readonly totals?: Totals;
  get(key: string): StoredObject | undefined;
  /** For one listing. */
  seeker(): Seek;
}

export function etagOf(identity: string | Uint8Array): string {
  return hash('md5', identity).toUpperCase();
}

type View = (offset: number, maxLength: number) => Uint8Array;

const NO_HEADER = new Uint8Array();

function* pieces(view: View, start: number, end: number, maxPiece: number): Iterable<Uint8Array> {
  for (let offset = start; offset < end; ) {
    const piece = view(offset, Math.min(maxPiece, end - offset));
    offset += piece.length;
    yield piece;
  }
}

function reader(view: View): StoredObject['read'] {
  return (start, end, maxPiece) => pieces(view, start, end, maxPiece);
}

export function makeObject(content: Content, traits: ObjectTraits = {}): StoredObject {
  if (typeof content === 'string') return makeObject(Buffer.from(content), traits);
  if ('symlinkTo' in content) return { ...makeObject(content.symlinkTo, traits), ...content };
  const modifiedMs = Date.now();
  if (content instanceof Uint8Array) {
    const read = reader((offset, length) => content.subarray(offset, offset + length));
    const etag = etagOf(content) + (traits.type === 'Multipart' ? '-2' : '');
    return { size: content.length, etag, modifiedMs, read, ...traits };
  }
  const { size, seed, header = NO_HEADER } = content;
  const read = reader((offset, length) =>
    offset < header.length
      ? header.subarray(offset, offset + length)
      : seededView(seed, offset - header.length, length),
  );
  // The suffix tells clients that this is no MD5 of the bytes.
  const etag = `${etagOf(`${seed} ${size} ${header.length && etagOf(header)}`)}-1`;
  return { size: header.length + size, etag, modifiedMs, type: 'Multipart', read, ...traits };
}
