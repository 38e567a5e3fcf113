/** Jumps that had to fetch this share of a file's blocks, and at least this many, show a reader that will want the rest. */
const PROOF_SHARE = 1 / 16;
const PROOF_BLOCKS = 8;
/** More than a header and an index take. */
const VOUCHED_PROOF_BLOCKS = 3;
/** Once this share of a file has been read, its reader was no sampler. */
const WHOLE_SHARE = 3 / 4;
/** Time for a slow reader to finish that file. */
const VOUCHED_MS = 60_000;

/** Blocks that shuffled files have earned for the next ones, by being read whole. */
export class Vouched {
  #blocks = 0;
  #until = 0;

  add(blocks: number, now: number): void {
    this.#blocks = blocks + (now < this.#until ? this.#blocks : 0);
    this.#until = now + VOUCHED_MS;
  }

  take(most: number, now: number): number {
    const blocks = now < this.#until ? Math.min(most, this.#blocks) : 0;
    this.#blocks -= blocks;
    return blocks;
  }
}

/**
 * Recognizes a reader of a file's records in shuffled order. Its reads look random, and a random read may cost one
 * block. So each that finds its data at hand pays for a block of the rest.
 */
export class ScatteredRecords {
  areBeingRead = false;
  /** Without that, a guess in a data set larger than the cache is worth no more than what it would evict. */
  isVouchedFor = false;
  /** Blocks that are paid for and not yet fetched. */
  credit = 0;
  readonly #blocks: number;
  readonly #vouched: Vouched;
  #misses = 0;
  /** Infinite once the file has vouched. */
  #bytesToWhole: number;

  constructor(fileSize: number, blockSize: number, vouched: Vouched) {
    this.#blocks = Math.ceil(fileSize / blockSize);
    this.#bytesToWhole = fileSize * WHOLE_SHARE;
    this.#vouched = vouched;
  }

  noteRead(length: number, now: number): void {
    this.#bytesToWhole -= length;
    if (this.#bytesToWhole > 0 || !this.areBeingRead) return;
    this.#bytesToWhole = Number.POSITIVE_INFINITY;
    this.#vouched.add(this.#blocks, now);
  }

  /** Notes that a read began a stream, and how many of its blocks must be fetched for it. */
  noteJump(missing: number, now: number): void {
    if (missing === 0) this.credit++;
    this.#misses += missing;
    if (this.areBeingRead || missing === 0 || this.#misses < VOUCHED_PROOF_BLOCKS) return;
    const vouched = this.#vouched.take(this.#blocks, now);
    this.credit += vouched;
    this.isVouchedFor = vouched > 0;
    this.areBeingRead = this.isVouchedFor || this.#misses >= Math.max(PROOF_BLOCKS, this.#blocks * PROOF_SHARE);
  }
}
