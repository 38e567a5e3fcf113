import { LRUCache } from 'lru-cache';

/** Jumps that missed, for this share of a file's blocks and at least this many, show a reader that will want the rest. */
const PROOF_SHARE = 1 / 16;
const PROOF_MISSES = 8;
/** More than a header and an index take. */
const VOUCHED_PROOF_MISSES = 4;
/** Reads that add up to this share of a file are an epoch, and no sample. */
const WHOLE_SHARE = 3 / 4;
/** A minute lets a slow reader finish that file. */
const REMEMBERED_THREADS = { max: 1024, ttl: 60_000 };

/** By thread, the credit that it brings from an epoch over its last file. */
export type Vouchers = LRUCache<number, number>;

export function createVouchers(): Vouchers {
  return new LRUCache(REMEMBERED_THREADS);
}

/**
 * Recognizes a reader of a file's records in shuffled order. Its reads look random, and a random read may cost one
 * block. So each that finds its data at hand pays for a block of the rest.
 */
export class ScatteredRecords {
  areBeingRead = false;
  /** Without that, a guess in a data set larger than the cache is worth no more than what it would evict. */
  isVouchedFor = false;
  /** Blocks that are paid for and not yet fetched. Reads that needed several make it negative. */
  credit = 0;
  readonly #blocks: number;
  readonly #vouchers: Vouchers;
  #misses = 0;
  /** Infinite once the file has vouched. */
  #bytesToWhole: number;

  constructor(fileSize: number, blockSize: number, vouchers: Vouchers) {
    this.#blocks = Math.ceil(fileSize / blockSize);
    this.#bytesToWhole = fileSize * WHOLE_SHARE;
    this.#vouchers = vouchers;
  }

  /** Notes a read in a stream that is too short for read-ahead, and how many blocks must be fetched for it. */
  follow(threadId: number, isJump: boolean, length: number, missing: number): void {
    this.credit += Number(isJump) - missing;
    this.#bytesToWhole -= length;
    if (this.areBeingRead) {
      if (this.#bytesToWhole <= 0) this.#vouch(threadId);
      return;
    }
    // Hits in an index must not be saved up.
    this.credit = Math.min(this.credit, 0);
    if (isJump && missing > 0) this.#noteMiss(threadId);
  }

  #noteMiss(threadId: number): void {
    if (++this.#misses < VOUCHED_PROOF_MISSES) return;
    const brought = this.#vouchers.get(threadId) ?? 0;
    this.#vouchers.delete(threadId);
    this.credit += brought;
    this.isVouchedFor = brought > 0;
    this.areBeingRead = this.isVouchedFor || this.#misses >= Math.max(PROOF_MISSES, this.#blocks * PROOF_SHARE);
  }

  /** Passes on enough for a file of the same size, once the reads have paid for that too. */
  #vouch(threadId: number): void {
    if (this.credit < this.#blocks) return;
    this.#bytesToWhole = Number.POSITIVE_INFINITY;
    this.credit -= this.#blocks;
    this.#vouchers.set(threadId, this.#blocks);
  }
}
