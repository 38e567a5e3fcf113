import { realpath, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { EfcError } from '../agent/errors.ts';
import { directorySource } from './bucket/directory-source.ts';
import type { StoredObject } from './bucket/objects.ts';
import { Store } from './bucket/store.ts';

/** The file that the demo reads, with the bytes that it should get. */
export interface Sample {
  readonly key: string;
  readonly object: StoredObject;
}

/** Enough to find a file worth timing, without walking a whole data set. */
const MAX_FILES_SEEN = 10_000;

/** The real path of a directory that the bucket can serve. */
export async function checkDirectory(dir: string): Promise<string> {
  if (!(await stat(dir).catch(() => undefined))?.isDirectory()) {
    throw new EfcError('BAD_INPUT', `${JSON.stringify(dir)} is not a directory. Give --dir a directory of files.`);
  }
  const path = await realpath(dir);
  // A bucket that listed its own mounts would wait for itself.
  if (join(await realpath(tmpdir()), '/').startsWith(join(path, '/'))) {
    const cure = 'Give --dir a directory further down, or set TMPDIR to another place.';
    throw new EfcError(
      'BAD_INPUT',
      `The demo mounts under ${tmpdir()}, which is inside ${JSON.stringify(dir)}. ${cure}`,
    );
  }
  return path;
}

export function largestFile(dir: string): Sample {
  const store = new Store();
  store.addSource(directorySource(dir));
  let largest: Sample | undefined;
  for (const { key, object } of store.list('', '', '').take(MAX_FILES_SEEN)) {
    if (object && object.size > (largest?.object.size ?? 0)) largest = { key, object };
  }
  if (largest) return largest;
  throw new EfcError(
    'BAD_INPUT',
    `${JSON.stringify(dir)} has no file with data in it. Give --dir a directory of files.`,
  );
}
