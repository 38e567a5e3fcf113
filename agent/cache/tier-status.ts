export interface TierStatus {
  readonly kind: 'memory' | 'disk';
  readonly path: string;
  readonly capacityBytes: number;
  /** What it can hold now: less than the capacity if its file system is short, and 0 while it is set aside. */
  readonly roomBytes: number;
  readonly usedBytes: number;
  readonly objects: number;
  readonly evictedBlocks: number;
  readonly damagedBlocks: number;
  readonly isSetAside: boolean;
  /** Why the directory is set aside for now, or cannot grow. */
  readonly problem: string | undefined;
}
