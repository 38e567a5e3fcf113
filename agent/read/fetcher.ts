import { availableParallelism } from 'node:os';
import { runsOf } from '../cache/runs.ts';
import type { Tier } from '../cache/tier.ts';
import { STRIPE_SIZE, stripeAt } from '../units.ts';
import { BufferedBlock, type NamedVersion } from './buffered-block.ts';
import { type FetchPlan, FetchRun } from './fetch-run.ts';
import type { ReadParts } from './read-parts.ts';
import { StoreConvoy } from './store-convoy.ts';

/** A gap this short between fetches does not mean that readers have finished. */
const READER_PAUSE_MS = 250;
/** Longer than a request to a working bucket takes. */
const BUCKET_MEMORY_MS = 2000;
/** Of read-ahead's buffers, the most that may wait to be stored. */
const CONVOY_SHARE = 1 / 6;
/** This many transfers from a bucket, with their readers, keep this many CPUs busy. */
const FEW_CPUS_TRANSFERS = 8;
const FEW_CPUS = 2;

/** Brings blocks from peers or the bucket into the pool and the tiers, once however many want them. */
export class Fetcher {
  readonly #parts: ReadParts;
  readonly #blocks = new Map<string, Map<number, BufferedBlock>>();
  readonly #convoy: StoreConvoy;
  readonly #hasFewCpus = availableParallelism() <= FEW_CPUS;
  /** Transfers under way that a reader, here or on a peer, needs. */
  #urgentTransfers = 0;
  /** Transfers under way whose stores will join the convoy. */
  #streamedTransfers = 0;
  #lastUrgentEnd = Number.NEGATIVE_INFINITY;
  #lastFromBucket = Number.NEGATIVE_INFINITY;

  constructor(parts: ReadParts) {
    this.#parts = parts;
    this.#convoy = new StoreConvoy(parts.buffers.budget('ahead') * CONVOY_SHARE);
  }

  /** Whether transfers leave no CPU idle. More requests or threads would then add to the work, and not to the speed. */
  get fillsCpus(): boolean {
    return this.#hasFewCpus && this.#urgentTransfers >= FEW_CPUS_TRANSFERS;
  }

  /** Whether data has lately come from the bucket, directly or through a peer. */
  get usesBucket(): boolean {
    return performance.now() - this.#lastFromBucket < BUCKET_MEMORY_MS;
  }

  get readersAreFetching(): boolean {
    return this.#urgentTransfers > 0 || performance.now() - this.#lastUrgentEnd < READER_PAUSE_MS;
  }

  find(object: NamedVersion, index: number): BufferedBlock | undefined {
    return this.#blocks.get(object.id)?.get(index);
  }

  /** Those of these blocks that are neither here nor on their way. */
  missingOf(object: NamedVersion, indexes: readonly number[]): number[] {
    return indexes.filter((index) => !this.find(object, index) && !this.#parts.cache.find(object, index));
  }

  allMissingOf(object: NamedVersion): number[] {
    return this.missingOf(object, this.#parts.buffers.indexesOf(0, object.size));
  }

  /** The room that holding these blocks takes, if `fresh` of them need a slot. The pool counts idle ones as free. */
  roomFor(object: NamedVersion, indexes: readonly number[], fresh: number): number {
    return fresh === 0 ? 0 : fresh + indexes.filter((index) => this.find(object, index)?.slot.references === 0).length;
  }

  stripeOf(index: number): number {
    return stripeAt(index * this.#parts.buffers.blockSize);
  }

  /** Starts fetching these blocks, with one request for each run within a stripe. The pool must have room for them. */
  start(object: NamedVersion, indexes: readonly number[], plan: FetchPlan): void {
    const expectsReader = plan.purpose === 'reader' && plan.need === 'waiting';
    const blocks = indexes.map((index) => this.#add(object, index, expectsReader));
    for (const inStripe of Map.groupBy(blocks, ({ index }) => this.stripeOf(index)).values()) {
      for (const run of runsOf(inStripe)) void this.#fetch(object, run, plan);
    }
  }

  /** Starts reading and checking cached blocks that a reader will soon want. The pool must have room for them. */
  async load(
    object: NamedVersion,
    indexes: readonly number[],
    tier: Tier,
    reader: object,
    isInline: boolean,
  ): Promise<void> {
    const { buffers, cache } = this.#parts;
    const blocks = indexes.map((index) => this.#add(object, index, true));
    for (const block of blocks) {
      block.state = 'reading tier';
      block.stored = true;
    }
    const parts = blocks.map(({ index, length, slot }) => ({ index, from: 0, to: length, slot, isInline }));
    const areRight = await cache.read(tier, object, parts, reader);
    for (const block of blocks) {
      if (areRight) block.arrive(tier.kind);
      else block.fail();
      buffers.release(block.slot);
    }
  }

  /** Frees the version's blocks that nobody is using. */
  forget(object: NamedVersion): void {
    for (const { slot } of this.#blocks.get(object.id)?.values() ?? []) this.#parts.buffers.reclaim(slot);
  }

  #add(object: NamedVersion, index: number, expectsReader: boolean): BufferedBlock {
    const { buffers } = this.#parts;
    const length = buffers.blockLength(object.size, index);
    const block: BufferedBlock = new BufferedBlock(index, length, buffers.take(), expectsReader, () => {
      const blocks = this.#blocks.get(object.id);
      if (blocks?.get(index) !== block) return;
      blocks.delete(index);
      if (blocks.size === 0) this.#blocks.delete(object.id);
    });
    this.#blocks.set(object.id, (this.#blocks.get(object.id) ?? new Map()).set(index, block));
    return block;
  }

  async #fetch(object: NamedVersion, run: [BufferedBlock, ...BufferedBlock[]], plan: FetchPlan): Promise<void> {
    const isUrgent = plan.need === 'waiting' || plan.need === 'open';
    if (isUrgent) this.#urgentTransfers++;
    // A warm-up waits for its stores, and a small file may be opened again at once.
    const isStreamed = plan.need !== 'warm-up' && object.size > STRIPE_SIZE;
    if (isStreamed) this.#streamedTransfers++;
    await new FetchRun(this.#parts, object, run, plan, isStreamed ? this.#convoy : undefined).run();
    if (run.some(({ source }) => source === 'bucket')) this.#lastFromBucket = performance.now();
    if (isStreamed && --this.#streamedTransfers === 0) this.#convoy.depart();
    if (!isUrgent) return;
    this.#urgentTransfers--;
    this.#lastUrgentEnd = performance.now();
  }
}
