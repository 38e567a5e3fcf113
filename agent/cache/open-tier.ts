import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { hasCode } from '../errors.ts';
import { DataFiles } from './data-files.ts';
import { DiskGuard } from './disk-guard.ts';
import { DiskPulse } from './disk-pulse.ts';
import { Evictor } from './evictor.ts';
import { Handover } from './handover.ts';
import { ensureHugeTmpfs } from './huge-pages.ts';
import { InPlaceStores } from './in-place-stores.ts';
import { openIndex } from './open-index.ts';
import { Seals } from './seals.ts';
import { Settler } from './settler.ts';
import { opensFromMemory } from './syscalls.ts';
import type { TierIndex } from './tier-index.ts';
import type { TierParts } from './tier-parts.ts';
import { TierReader } from './tier-reader.ts';
import { TierWriter } from './tier-writer.ts';
import { freeUnrecordedSpace } from './unrecorded-space.ts';

/** All that the agent stores in a cache directory lies in here. The number is the format's version. */
const FORMAT_DIRECTORY = 'efc-cache-v1';
/** How often the directory is checked for having vanished, filled up or stayed over its capacity. */
const CHECK_INTERVAL_MS = 2000;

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
  const { store, index, deletedIds } = await openIndex(root, settings);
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
  const deleted = deletedIds.flatMap((id) => index.fileNamed(id) ?? []);
  await Promise.all(deleted.map((file) => evictor.removeFile(file))).catch(fail);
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
