import type { BackingFile } from '../cache/handover.ts';
import type { Borrower } from '../cache/tier-reader.ts';
import type { ObjectVersion } from '../object-version.ts';
import { MiB } from '../units.ts';
import type { Span } from '../workers/transfer.ts';

/** Up to this size, fetching a file takes little longer than asking about it. Larger files have read-ahead of their own. */
export const SMALL_FILE_BYTES: number = MiB;

/** Checked bytes, lent until the one call of `release`. */
export interface Lease {
  readonly buffers: readonly Buffer[];
  readonly fromBucket: boolean;
  release(): void;
}

/** The same for part of one block, in the buffer pool. */
export interface PeerLease {
  readonly span: Span;
  readonly fromBucket: boolean;
  release(): void;
}

export interface Caller {
  /** With `O_DIRECT`, the kernel reads nothing ahead. */
  readonly isDirect: boolean;
  /** 0 if it is unknown. */
  readonly threadId: number;
}

/** `busy`: readers are using the buffers or the traffic limit. `full`: no tier has room, or takes it. */
export type PrefetchOutcome = 'done' | 'failed' | 'busy' | 'full';

/** `needless`: it is at hand, or never guessed. `later`: there is no room, or too little has been read whole. */
export type ReadAheadOutcome = 'started' | 'needless' | 'later';

/** `done`: it is cached, or the open waits no longer. `lost`: a block failed or was not kept. `stale`: the version is gone. */
export type WholeFetchOutcome = 'done' | 'lost' | 'stale';

/** What a mount needs of the read path. Pass the same `version` object for a file's reads: its name is kept. */
export interface FileReader {
  /** Clipped to the object's end. Always settles by a deadline. A reader that gives up must still release it. */
  read(version: ObjectVersion, offset: number, length: number, caller: Caller): Lease | Promise<Lease>;
  /** Whether fetches keep every CPU busy, so that handing a reply to another thread would gain nothing. */
  readonly fillsCpus: boolean;
  /** Never fails: `undefined` means that reads go through the agent. */
  openBacking(version: ObjectVersion): Promise<BackingFile | undefined>;
  /** The same without waiting. `undefined` says nothing. */
  openBackingNow(version: ObjectVersion): BackingFile | undefined;
  /**
   * For a small file whose read would go to the bucket anyway: makes that request now, so an open needs no other.
   * `true` shows that the version is current. `false` shows nothing; ask the bucket.
   */
  confirmByReading(version: ObjectVersion): Promise<boolean>;
  /** Resolves once the file is cached, or will not be, or `isWanted` gives `false`. Never rejects. */
  fetchWhole(version: ObjectVersion, isWanted: () => boolean): Promise<WholeFetchOutcome>;
  /** Whether a small file is this node's to keep for the cluster. A lone node keeps all. */
  keeps(version: ObjectVersion): boolean;
  /** Whether a small file has blocks that are neither cached here nor on their way. */
  lacks(version: ObjectVersion): boolean;
  /** Fetches a small file ahead of its readers, into free cache room only. Never rejects. */
  prefetch(version: ObjectVersion): Promise<PrefetchOutcome>;
  /** Starts fetching a file that a reader is about to open, of at most `WHOLE_FILES.size`. */
  readAhead(version: ObjectVersion): ReadAheadOutcome;
  /** How many blocks read-ahead may hold. */
  readonly blocksAhead: number;
}

/** How far a node goes for bytes that a peer asks for. */
export type Effort =
  /** Its tiers, and fetches already under way. */
  | 'held'
  /** Fetches them as the stripe's owner or stand-in. */
  | 'owner'
  /** Fetches them for its zone, from the owner. */
  | 'relay';

export interface ServeRequest {
  readonly version: ObjectVersion;
  /** The range lies within one stripe. */
  readonly offset: number;
  readonly length: number;
  readonly effort: Effort;
  /** `false` refuses to wait for a fetch that itself waits for a peer, which could close a loop. */
  readonly mayWaitForPeers: boolean;
}

/** What the block lane needs of the read path. */
export interface RangeServer {
  /** Yields the range in order, a block at a time. May fail part-way, with `NOT_HELD` or the bucket's error. */
  serve(request: ServeRequest): AsyncGenerator<PeerLease, void>;
  /** Lets `borrow` read as much of the range's start as a tier holds. Returns its count of bytes, or 0. */
  lend(request: ServeRequest, borrow: Borrower): Promise<number>;
  /** A peer gave up waiting for a block. Until the bucket answers a listing, `serve` fetches nothing. */
  noteStall(version: ObjectVersion): void;
}

/** What warm-up, locality and evict need of this node's cache. */
export interface NodeCache {
  /** Resolves once the stripe is in a tier here. Yields to readers. Fails with `NO_ROOM` or the bucket's error. */
  warm(version: ObjectVersion, stripe: number, signal: AbortSignal): Promise<void>;
  /** Makes what is cached of the stripe this node's own, and the last to be evicted. Returns the bytes that need no warming. */
  claim(version: ObjectVersion, stripe: number): number;
  /** Of one stripe, or of the whole version. */
  cachedBytes(version: ObjectVersion, stripe?: number): number;
  /** Returns the bytes dropped. */
  evict(version: ObjectVersion): Promise<number>;
  /** Distinct bytes that the tiers can hold. */
  capacity(): number;
}
