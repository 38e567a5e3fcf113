import { lstat, mkdir, opendir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode } from '../errors.ts';
import { RESERVE_BYTES } from './evictor.ts';
import { IndexStore } from './index-store.ts';
import type { TierSettings } from './open-tier.ts';
import { TierIndex } from './tier-index.ts';

const DAMAGED = /^Corruption|^IO error.*No such file/;
const FULL = /^IO error.*No space left/;
const STAT_BLOCK = 512;

interface Loaded {
  readonly store: IndexStore;
  readonly index: TierIndex;
}

/** Loads a directory's index, after a repair if need be. It may still list the files that the repair deleted. */
export async function openIndex(root: string, settings: TierSettings): Promise<Loaded & { deletedIds: string[] }> {
  let deletedIds: string[] = [];
  const loaded = await loadIndex(root, settings).catch(async (error: unknown) => {
    if (saysOfIndex(error, FULL)) deletedIds = await deleteSome(join(root, 'data'));
    else if (saysOfIndex(error, DAMAGED)) {
      settings.log.warn({ path: settings.path }, 'The cache index is damaged, so the directory starts empty');
      await rm(root, { recursive: true, force: true });
    } else throw error;
    return loadIndex(root, settings);
  });
  return { ...loaded, deletedIds };
}

async function loadIndex(root: string, settings: TierSettings): Promise<Loaded> {
  const { blockSize, pageSize } = settings.buffers;
  // One at a time, since a recursive mkdir reports a read-only disk as a missing directory.
  for (const path of [root, join(root, 'data')]) {
    await mkdir(path, 0o700).catch((error: unknown) => hasCode(error, 'EEXIST') || Promise.reject(error));
  }
  // Whoever can write the index can forge checksums.
  if ((await lstat(root)).uid !== process.geteuid?.()) throw new Error(`${root} belongs to another user`);
  const store = await IndexStore.open(join(root, 'index'));
  try {
    if (await store.adoptGeometry(blockSize, pageSize)) {
      settings.log.warn({ path: settings.path }, 'The block or page size changed, so the cache directory starts empty');
    }
    const index = new TierIndex(settings.buffers);
    await store.load(index, settings.buffers);
    return { store, index };
  } catch (error) {
    await store.close();
    throw error;
  }
}

/** Makes room for an index that cannot open on a full disk. Returns the files' names. */
async function deleteSome(dataPath: string): Promise<string[]> {
  const names: string[] = [];
  let freed = 0;
  for await (const { name } of await opendir(dataPath)) {
    freed += (await lstat(join(dataPath, name))).blocks * STAT_BLOCK;
    await rm(join(dataPath, name), { recursive: true, force: true });
    names.push(name);
    if (freed >= RESERVE_BYTES) break;
  }
  return names;
}

function saysOfIndex(error: unknown, pattern: RegExp): boolean {
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error;
  return cause instanceof Error && pattern.test(cause.message);
}
