import { readdirSync, type Stats, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { MiB } from '../../agent/units.ts';
import { fromSortable, lowerBound, toSortable } from './encoding.ts';
import { etagOf, type ObjectSource, type StoredObject } from './objects.ts';

const spareBuffers: Buffer[] = [];

async function* readFile(path: string, start: number, end: number, maxPiece: number): AsyncIterable<Uint8Array> {
  await using file = await open(path);
  const buffer = spareBuffers.pop() ?? Buffer.allocUnsafeSlow(MiB);
  try {
    for (let offset = start; offset < end; ) {
      const { bytesRead } = await file.read(buffer, 0, Math.min(buffer.length, maxPiece, end - offset), offset);
      if (bytesRead === 0) throw new Error(`${path} shrank while it was served`);
      offset += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    spareBuffers.push(buffer);
  }
}

/** Follows links. Whatever is not a file that can be reached is not an object. */
function statFile(path: string): Stats | undefined {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    return stats?.isFile() ? stats : undefined;
  } catch {
    return undefined;
  }
}

/** Sortable names, with a slash after each directory. Links to directories are left out, as they may loop. */
function readNames(path: string): string[] {
  try {
    return readdirSync(path, { withFileTypes: true })
      .map((entry) => toSortable(entry.name) + (entry.isDirectory() ? '/' : ''))
      .sort();
  } catch {
    return [];
  }
}

/** The files under `root`, as they are at each request. ETags come from metadata, so nothing is hashed. */
export function directorySource(root: string): ObjectSource {
  return {
    get: (key): StoredObject | undefined => {
      if (key.split('/').some((segment) => segment === '' || segment === '.' || segment === '..')) return undefined;
      const path = `${root}/${key}`;
      const stats = statFile(path);
      if (!stats) return undefined;
      const etag = `${etagOf(`${stats.ino} ${stats.size} ${stats.ctimeMs}`)}-1`;
      const read: StoredObject['read'] = (start, end, maxPiece) => readFile(path, start, end, maxPiece);
      return { size: stats.size, etag, modifiedMs: stats.mtimeMs, type: 'Multipart', read };
    },
    seeker: () => {
      const listed = new Map<string, string[]>();
      const seek = (dir: string, from: string): string | undefined => {
        const names = listed.get(dir) ?? readNames(`${root}/${fromSortable(dir)}`);
        listed.set(dir, names);
        // The entry before the bound may be a directory that `from` points into.
        const bound = lowerBound(names.length, (index) => dir + names[index], from);
        for (let index = Math.max(0, bound - 1); index < names.length; index++) {
          const key = dir + names[index];
          const found = key.endsWith('/') ? seek(key, from) : key;
          if (found !== undefined && found >= from) return found;
        }
        return undefined;
      };
      return (from) => seek('', from);
    },
  };
}
