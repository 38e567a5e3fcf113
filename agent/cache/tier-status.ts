export interface TierStatus {
  readonly kind: 'memory' | 'disk';
  readonly path: string;
  readonly capacityBytes: number;
  readonly usedBytes: number;
  readonly objects: number;
  readonly evictedBlocks: number;
  readonly damagedBlocks: number;
  /** Why the directory is set aside for now. */
  readonly problem: string | undefined;
}
