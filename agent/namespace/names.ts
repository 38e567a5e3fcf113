import { MAX_NAME_BYTES } from '../fuse/protocol.ts';

/** Whether one segment of a key can be a file's name. */
export function isShowable(name: string): boolean {
  if (name === '' || name === '.' || name === '..' || name.includes('\0') || name.includes('/')) return false;
  return Buffer.byteLength(name) <= MAX_NAME_BYTES;
}

/** Whether a key, less the mount's prefix, can be a file's path. A directory of the same name may still hide it. */
export function isShownPath(relativeKey: string): boolean {
  return relativeKey.split('/').every(isShowable);
}

/** The prefix of the directory that holds `key`: empty, or ending in `/`. */
export function parentPrefix(key: string): string {
  return key.slice(0, key.lastIndexOf('/') + 1);
}

/** The bucket's order, by UTF-8 bytes. JavaScript's own order differs: it puts surrogates before U+E000. */
export function compareKeys(a: string, b: string): number {
  const shared = Math.min(a.length, b.length);
  for (let at = 0; at < shared; at++) {
    if (a.charCodeAt(at) !== b.charCodeAt(at)) return (a.codePointAt(at) ?? 0) - (b.codePointAt(at) ?? 0);
  }
  return a.length - b.length;
}

/** A copy that shares no memory. A string cut from a reply would keep that whole reply alive. */
export function detached(text: string): string {
  return Buffer.from(text).toString();
}

/**
 * A 53-bit hash, above 1. Inode numbers are made of it, so it must never change. It is written out because a listing
 * needs one for each entry, and a call into `node:crypto` costs more than all the rest of an entry.
 */
export function fingerprint(text: string): number {
  let low = 0x811c9dc5;
  let high = 0x9e3779b9;
  for (let at = 0; at < text.length; at++) {
    low = scramble(low ^ text.charCodeAt(at));
    high = Math.imul((high << 13) | (high >>> 19), 0x27d4eb2f) + low + text.charCodeAt(at);
  }
  return Math.max(2, (scramble(high) >>> 11) * 2 ** 32 + (scramble(low ^ high) >>> 0));
}

/** 31 bits that tell an entry from its neighbours in a listing. */
export function markOf(key: string): number {
  return fingerprint(key) & 0x7fffffff;
}

function scramble(word: number): number {
  const first = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return second ^ (second >>> 16);
}
