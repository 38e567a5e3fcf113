import type { BufferPool } from '../workers/buffer-pool.ts';
import type { WorkerPool } from '../workers/pool.ts';
import type { DataFiles } from './data-files.ts';
import type { DiskGuard } from './disk-guard.ts';
import type { DiskPulse } from './disk-pulse.ts';
import type { IndexStore } from './index-store.ts';
import type { Seals } from './seals.ts';
import type { Settler } from './settler.ts';
import type { TierIndex } from './tier-index.ts';

/** Totals that outlast a directory's being set aside. */
export interface TierCounters {
  evictedBlocks: number;
  damagedBlocks: number;
}

/** What the reader, writer and evictor of one open directory share. */
export interface TierParts {
  readonly root: string;
  readonly onTmpfs: boolean;
  readonly hasHugePages: boolean;
  readonly index: TierIndex;
  readonly store: IndexStore;
  readonly files: DataFiles;
  readonly seals: Seals;
  readonly guard: DiskGuard;
  /** The memory tier has neither. */
  readonly pulse: DiskPulse | undefined;
  readonly settler: Settler | undefined;
  readonly buffers: BufferPool;
  readonly workers: WorkerPool;
  readonly counters: TierCounters;
}
