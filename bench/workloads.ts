import { MiB } from '../agent/units.ts';

export const SYSTEMS = {
  efc: 'efc-agent',
  'efc-nopass': 'efc-agent, passthrough=no',
  'efc-direct': 'efc-agent, O_DIRECT',
  'efc-whole': 'efc-agent, fetch_on_open',
  'efc-keep': 'efc-agent, keep_seconds',
  s3fs: 's3fs',
  rclone: 'rclone',
  local: 'local file',
  'fuse-native': 'fuse-native',
  ranged: 'plain ranged requests',
  tcp: 'plain TCP',
  relay: 'plain TCP through FUSE',
  tls: 'plain node:tls',
} as const;
export type System = keyof typeof SYSTEMS;

/** Titles give the sizes of a run at scale 1. A unit with `/s` is better when higher. */
export const WORKLOADS = {
  cold: { title: 'Cold dd of 1 GiB', unit: 'MiB/s' },
  https: { title: 'Cold dd over HTTPS', unit: 'MiB/s' },
  cached: { title: 'Cached dd', unit: 'MiB/s' },
  direct: { title: 'Cached 1 MiB direct reads', unit: 'MiB/s' },
  random: { title: 'Cached random 4 KiB reads', unit: 'reads/s' },
  mmap: { title: 'Cold mmap, four readers', unit: 'MiB/s' },
  'mmap-one': { title: 'Cold mmap, one reader in order', unit: 'MiB/s' },
  safetensors: { title: 'Cold safetensors, out of order', unit: 'MiB/s' },
  checkpoint: { title: 'Cold checkpoint, walked and sliced', unit: 'MiB/s' },
  skim: { title: 'Cold archive, header to header', unit: 'MiB/s' },
  records: { title: 'Cold records of one file, shuffled', unit: 'MiB/s' },
  epoch1: { title: '2,000 small files, first epoch', unit: 'files/s' },
  epoch2: { title: '2,000 small files, second epoch', unit: 'files/s' },
  manifest: { title: '2,000 small files, opened by name', unit: 'files/s' },
  'in-order': { title: '2,000 small files in order, cache full', unit: 'files/s' },
  'in-order-3m': { title: '240 files of 3 MiB in order, cache full', unit: 'files/s' },
  overflow: { title: '2,000 small files, three quarters fit', unit: 'files/s' },
  'overflow-shards': { title: '40 shards of 32 MiB, three quarters fit', unit: 'files/s' },
  'cluster-epoch': { title: '6,000 small files, on three nodes', unit: 'files/s' },
  walk: { title: 'Walk of 300 directories', unit: 'directories/s' },
  list: { title: 'ls -l of 20,000 entries', unit: 'entries/s' },
  peer: { title: 'From a peer, in the clear', unit: 'MiB/s' },
  'peer-tls': { title: 'From a peer, encrypted', unit: 'MiB/s' },
  idle: { title: 'Idle memory', unit: 'MiB' },
  index: { title: 'Index on disk, a 1 GiB file', unit: '% of the data' },
  'index-small': { title: 'Index on disk, 2,000 small files', unit: '% of the data' },
  'index-memory': { title: 'Index in memory, 100 files of 1 GiB', unit: '% of the data' },
  'index-memory-small': { title: 'Index in memory, 200,000 small files', unit: '% of the data' },
  'cold-x10': { title: 'Cold dd of 10 GiB', unit: 'MiB/s' },
  'epoch1-x10': { title: '20,000 small files, first epoch', unit: 'files/s' },
  'epoch2-x10': { title: '20,000 small files, second epoch', unit: 'files/s' },
  'list-x10': { title: 'ls -l of 200,000 entries', unit: 'entries/s' },
} as const;
export type Workload = keyof typeof WORKLOADS;

export interface Sample {
  /** In the workload's unit. */
  readonly value: number;
  /** CPU seconds for each GiB read, of the file system's processes and of their main threads alone. */
  readonly cpu?: number | undefined;
  readonly mainCpu?: number | undefined;
  readonly peakMiB?: number | undefined;
  readonly requests?: number;
  readonly bucketMiB?: number;
}

/** The medians of a workload's runs on one system. */
export interface Result extends Sample {
  readonly workload: Workload;
  readonly system: System;
  readonly runs: number;
  readonly lowest: number;
  readonly highest: number;
}

/** What a reader got done in its timed part. */
export interface Reading {
  readonly seconds: number;
  readonly bytes: number;
  /** Reads, files or entries, where the rate is not of bytes. */
  readonly count?: number;
}

export function rateOf({ seconds, bytes, count }: Reading): number {
  return (count ?? bytes / MiB) / seconds;
}
