import { lstat, mkdir, opendir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { hasCode } from '../errors.ts';
import { DataFiles } from './data-files.ts';
import { DiskGuard } from './disk-guard.ts';
import { DiskPulse } from './disk-pulse.ts';
import { Evictor, RESERVE_BYTES } from './evictor.ts';
import { Handover } from './handover.ts';
import { ensureHugeTmpfs } from './huge-pages.ts';
import { InPlaceStores } from './in-place-stores.ts';
import { IndexStore } from './index-store.ts';
import { Seals } from './seals.ts';
import { Settler } from './settler.ts';
import { opensFromMemory } from './syscalls.ts';
import { TierIndex } from './tier-index.ts';
import type { TierParts } from './tier-parts.ts';
import { TierReader } from './tier-reader.ts';
import { TierWriter } from './tier-writer.ts';
import { freeUnrecordedSpace } from './unrecorded-space.ts';

/** All that the agent stores in a cache directory lies in here. The number is the format's version. */
const FORMAT_DIRECTORY = 'efc-cache-v1';
/** How often the directory is checked for having vanished, filled up or stayed over its capacity. */
const CHECK_INTERVAL_MS = 2000;
const DAMAGED = /^Corruption|^IO error.*No such file/;
const FULL = /^IO error.*No space left/;
const STAT_BLOCK = 512;

export interface TierSettings extends Pick<TierParts, 'onTmpfs' | 'buffers' | 'workers'> {
  readonly path: string;
  readonly concurrency: number;
  readonly log: Logger;
}

/** A directory from its opening until it fails or is closed. */
export interface OpenTier {
  readonly index: TierIndex;
  readonly guard: DiskGuard;
  readonly evictor: Evictor;
  readonly reader: TierReader;
  readonly writer: TierWriter;
  readonly inPlace: InPlaceStores;
  readonly handover: Handover;
  /** Resolves after `guard` has failed, once the directory's lock is free. */
  readonly closed: Promise<void>;
}

export function isLocked(error: unknown): boolean {
  return error instanceof Error && hasCode(error.cause, 'LEVEL_LOCKED');
}

export async function openTier(settings: TierSettings, counters: TierParts['counters']): Promise<OpenTier> {
  const root = join(settings.path, FORMAT_DIRECTORY);
  await mkdir(settings.path, { recursive: true });
  const hasHugePages = settings.onTmpfs && (await ensureHugeTmpfs(settings.path));
  const dataPath = join(root, 'data');
  let deleted: string[] = [];
  const { store, index } = await loadIndex(root, settings).catch(async (error: unknown) => {
    if (saysOfIndex(error, FULL)) deleted = await deleteSome(dataPath);
    else if (saysOfIndex(error, DAMAGED)) {
      settings.log.warn({ path: settings.path }, 'The cache index is damaged, so the directory starts empty');
      await rm(root, { recursive: true, force: true });
    } else throw error;
    return loadIndex(root, settings);
  });
  const files = new DataFiles(dataPath, await opensFromMemory(dataPath));
  const guard = new DiskGuard(settings.concurrency);
  // LevelDB writes that file only when it opens.
  const pulse = settings.onTmpfs ? undefined : new DiskPulse(join(root, 'index/CURRENT'), guard);
  const settler = settings.onTmpfs ? undefined : new Settler({ index, files, guard });
  const basics = { ...settings, root, hasHugePages, index, store, files, guard, pulse, settler, counters };
  const parts: TierParts = { ...basics, seals: new Seals(basics) };
  const evictor = new Evictor(parts);
  const reader = new TierReader(parts, evictor);
  const fail = (error: Error): void => guard.fail(error);
  await Promise.all(deleted.flatMap((id) => index.fileNamed(id) ?? []).map((file) => evictor.removeFile(file))).catch(
    fail,
  );
  await evictor.measureFileSystem().catch(fail);
  const timer = setInterval(() => evictor.tend().catch(fail), CHECK_INTERVAL_MS).unref();
  files.sweep((id) => !guard.working || index.fileNamed(id) !== undefined).catch(fail);
  if (hasHugePages) void freeUnrecordedSpace(parts);
  const closed = guard.drained.then(async () => {
    clearInterval(timer);
    await parts.seals.liftAll();
    await Promise.allSettled([files.close(), store.close()]);
  });
  const writer = new TierWriter(parts, evictor);
  const inPlace = new InPlaceStores(parts, evictor);
  const handover = new Handover(parts, reader, inPlace, evictor);
  return { index, guard, evictor, reader, writer, inPlace, handover, closed };
}

async function loadIndex(root: string, settings: TierSettings): Promise<{ store: IndexStore; index: TierIndex }> {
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
