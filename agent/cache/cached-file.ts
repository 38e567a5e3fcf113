/** A version, by the name that the cache knows it by. */
export interface CacheKey {
  /** From `versionId`. The index relies on its length. */
  readonly id: string;
  readonly size: number;
}

/**
 * One version's sparse file, from its first block until its last one goes. It stays empty after that, even if the
 * version is stored again. Several objects may stand for one file, so compare `serial`, never the objects.
 */
export interface CachedFile extends CacheKey {
  /** No other file of the index ever has it. */
  readonly serial: number;
  /** Blocks that have room set aside, and those of them that are written. */
  readonly reserved: number;
  readonly written: number;
  onDisk: boolean;
  /** The change time at which every written page was known to be right. Without it, no passthrough. */
  trustedAt: number | undefined;
  /** Whether the disk itself is known to hold those pages. */
  isSettled: boolean;
  block(index: number): CachedBlock | undefined;
  blocks(): CachedBlock[];
}

export interface CachedBlock {
  readonly file: CachedFile;
  readonly index: number;
  /** Four bytes a page, in Latin-1. They outlast the block, since a read that began before it went still needs them. */
  readonly checksums: string;
  /** `false` for good once it is removed. */
  readonly held: boolean;
  /** Whether this node keeps it for the cluster, or holds only a copy. */
  readonly own: boolean;
  readonly written: boolean;
  /** On the index's own clock. Only blocks that were restored share a time. */
  readonly usedAt: number;
}

/** The files of one kind in an index. Its methods take only blocks that it holds. */
export interface Shelf {
  readonly count: number;
  file(id: string): CachedFile | undefined;
  /** Only for a free place. `serial` is for the file, if that is new. */
  reserve(key: CacheKey, index: number, checksums: string, own: boolean, serial: number): CachedBlock;
  /** Makes the block a written one, and the most recently used. */
  use(block: CachedBlock, own: boolean, now: number): void;
  remove(block: CachedBlock): void;
  /** Needed after `use` was given times out of order. */
  sortByUse(): void;
  /** The written blocks. The shelf may not change meanwhile. */
  oldestFirst(own: boolean): Generator<CachedBlock, undefined>;
}
