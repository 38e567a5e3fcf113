import type { InPlaceRun } from '../cache/in-place-run.ts';
import type { Cluster, Purpose } from '../peers/cluster.ts';
import { stripeAt } from '../units.ts';
import { type Target, Transfer } from '../workers/transfer.ts';
import { type BufferedBlock, type NamedVersion, storeBlocks } from './buffered-block.ts';
import type { ReadParts } from './read-parts.ts';
import type { StoreConvoy } from './store-convoy.ts';

/** How long a reader waits for peers, however alive they are. The bucket can then still answer well within 10 s. */
export const PEER_WAIT_MS: number = 6000;

/** A reader that waits this long is stuck in a peer's queue. On a fast link none does, which saves the message. */
const HURRY_AFTER_MS = 500;

export interface FetchPlan {
  readonly purpose: Purpose;
  /**
   * `waiting`: somebody needs it now or soon. `open`: somebody waits until it is stored. `warm-up`: only the tiers
   * need it. `likely`: a loader should come for it in time. `guess`: it may take free room only.
   */
  readonly need: 'waiting' | 'open' | 'warm-up' | 'likely' | 'guess';
}

/** Neighbouring blocks of one stripe, fetched by one request. It holds their slots until it has ended. */
export class FetchRun {
  readonly #parts: ReadParts;
  readonly #object: NamedVersion;
  readonly #blocks: readonly BufferedBlock[];
  readonly #plan: FetchPlan;
  readonly #convoy: StoreConvoy | undefined;
  readonly #transfer: Transfer;
  readonly #inPlace: InPlaceRun | undefined;
  readonly #offered = Promise.withResolvers<void>();
  /** Resolves if a reader has waited too long for one of the blocks. Read-ahead that nobody waits for never is. */
  readonly #overdue = Promise.withResolvers<'overdue'>();
  #arrived = 0;
  #isSpoiled = false;
  #isOffered = false;

  constructor(
    parts: ReadParts,
    object: NamedVersion,
    blocks: [BufferedBlock, ...BufferedBlock[]],
    plan: FetchPlan,
    convoy: StoreConvoy | undefined,
  ) {
    this.#convoy = convoy;
    this.#parts = parts;
    this.#object = object;
    this.#blocks = blocks;
    this.#plan = plan;
    const { blockSize, pageSize } = parts.buffers;
    const stores = parts.cache.isEnabled;
    this.#inPlace = parts.cache.fetchInPlace(object, blocks, () => this.#spoil());
    const targets = blocks.map(
      ({ slot, length }): Target => ({ at: slot.at, length, checksumsAt: stores ? slot.checksumsAt : undefined }),
    );
    for (const block of blocks) {
      block.fetch = this;
      if (stores) block.storing = this.#offered.promise;
    }
    this.#transfer = new Transfer(object.version, blocks[0].index * blockSize, targets, pageSize, () =>
      this.#onProgress(),
    );
  }

  /** The stripe's owner first, then the bucket. Failures go to the blocks' readers. */
  async run(): Promise<void> {
    const { buffers, cluster, origin, stats, traffic } = this.#parts;
    const transfer = this.#transfer;
    let askingPeers: ReturnType<Cluster['fill']> | undefined;
    try {
      await traffic.take(transfer.length);
      if (this.#inPlace) await this.#inPlace.ready;
      if (this.#isSpoiled) return;
      askingPeers = cluster().fill(transfer, this.#plan.purpose);
      const outcome = await Promise.race([askingPeers, this.#overdue.promise]);
      if (outcome === 'overdue') await transfer.allowRace();
      if (transfer.done || this.#isSpoiled) return;
      for (const block of this.#awaited()) block.state = outcome === 'overdue' ? 'asking both' : 'asking bucket';
      const counter = outcome === 'owner' ? stats.tier.tier_root_read_source : stats.tier.tier_direct_read;
      if (outcome !== 'alone') counter.add(transfer.length - transfer.received);
      transfer.fromBucket = true;
      await origin.fill(transfer);
    } catch (error) {
      // A slow peer that the bucket was racing may still deliver.
      await askingPeers;
      if (!transfer.done) this.#offerToTiers();
      for (const block of this.#awaited()) block.fail(error);
    } finally {
      // Not block by block: a request that lost a race may write to any of them until the transfer ends.
      await askingPeers;
      this.#inPlace?.giveUp(this.#blocks.slice(this.#arrived).map(({ slot }) => slot));
      for (const block of this.#blocks) buffers.release(block.slot);
    }
  }

  /** Somebody starts to wait for one of the blocks: a reader on this node, or else a peer. */
  onAwaited(block: BufferedBlock, isByReader: boolean): void {
    this.#transfer.watch();
    if (!isByReader || block.state !== 'asking peers') return;
    block.fetch = undefined;
    let timer = setTimeout(() => {
      this.#transfer.hurry?.();
      timer = setTimeout(this.#overdue.resolve, PEER_WAIT_MS - HURRY_AFTER_MS, 'overdue');
    }, HURRY_AFTER_MS);
    const cancel = (): void => clearTimeout(timer);
    block.arrival.promise.then(cancel, cancel);
  }

  #awaited(): BufferedBlock[] {
    return this.#isSpoiled ? [] : this.#blocks.slice(this.#arrived);
  }

  /** A request under way runs to its end, but its readers look further at once. */
  #spoil(): void {
    for (const block of this.#awaited()) block.fail();
    this.#isSpoiled = true;
    this.#offerToTiers();
  }

  /** Readers get each block as soon as its last byte is in. */
  #onProgress(): void {
    const { received, fromBucket, done } = this.#transfer;
    const { buffers, stats } = this.#parts;
    const whole = done ? this.#blocks.length : Math.floor(received / buffers.blockSize);
    while (this.#arrived < whole && !this.#isSpoiled) {
      const block = this.#blocks[this.#arrived++] as BufferedBlock;
      if (fromBucket && this.#plan.purpose === 'reader') stats.bytesFetchedForReaders += block.length;
      block.arrive(fromBucket ? 'bucket' : 'peer');
    }
    if (done) this.#offerToTiers();
  }

  /** All together, so that they share one index write, one data write and huge pages. */
  #offerToTiers(): void {
    if (this.#isOffered) return;
    this.#isOffered = true;
    const blocks = this.#blocks.slice(0, this.#arrived).filter((block) => block.storing);
    if (blocks.length === 0) {
      this.#offered.resolve();
      return;
    }
    const { purpose, need } = this.#plan;
    const stripe = stripeAt(this.#transfer.offset);
    const own = purpose !== 'reader' || this.#parts.cluster().keeps(this.#object.version, stripe);
    // What a spoiled run has written in place stays there only if it is stored at once.
    const after = this.#isSpoiled ? undefined : this.#convoy?.join(this.#transfer.received);
    const request = {
      key: this.#object,
      blocks,
      own,
      mayEvict: need !== 'guess',
      isForced: need === 'warm-up',
      keepsTogether: need === 'open',
      after,
    };
    this.#offered.resolve(storeBlocks(this.#parts, request));
  }
}
