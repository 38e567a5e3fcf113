import { EfcError } from '../errors.ts';
import { covers } from '../peers/admission/scope.ts';

/** The longest key that OSS and S3 allow. */
const MAX_PATH_BYTES = 1024;

/** What a user's path names. */
export interface Target {
  /** From the bucket's root, with no last slash. */
  readonly path: string;
  /** The mount's root, which is a directory even when it is empty. */
  readonly isRoot: boolean;
}

/** Resolves a path that is relative to the root of a mount of `prefix`. */
export function parseTarget(prefix: string, text: string): Target {
  if (text.startsWith('/')) {
    throw new EfcError('BAD_INPUT', "The path is absolute. Give it relative to the mount's root, or empty for all.");
  }
  const names = text.split('/').filter((name) => name !== '' && name !== '.');
  if (names.includes('..')) {
    throw new EfcError('BAD_INPUT', "The path holds '..'. Give it from the mount's root downwards.");
  }
  if (text.includes('\0')) throw new EfcError('BAD_INPUT', 'The path holds a NUL, which no name does. Remove it.');
  const isRoot = names.length === 0;
  const path = isRoot ? prefix.slice(0, -1) : prefix + names.join('/');
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new EfcError('BAD_INPUT', `The path is longer than a key can be, ${MAX_PATH_BYTES} bytes. Check it.`);
  }
  return { path, isRoot };
}

/** The key prefix of what lies in a directory. */
export function contentsOf(path: string): string {
  return path === '' ? '' : `${path}/`;
}

/** Whether the path is the root of one of the prefixes, or lies below one. */
export function coversPath(prefixes: readonly string[], path: string): boolean {
  return covers(prefixes, contentsOf(path));
}

export function outsideMounts(): EfcError {
  return new EfcError('DENIED', 'The path lies outside what both nodes have mounted.');
}
