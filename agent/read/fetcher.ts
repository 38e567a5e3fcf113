import type { Cache } from '../cache/cache.ts';
import { runsOf } from '../cache/runs.ts';
import type { Origin } from '../origin/origin.ts';
import type { Cluster, Purpose } from '../peers/cluster.ts';
import { STRIPE_SIZE } from '../units.ts';
import type { BufferPool } from '../workers/buffer-pool.ts';
import { type Target, Transfer } from '../workers/transfer.ts';
import { BufferedBlock, type NamedVersion } from './buffered-block.ts';
import type { ReadStats } from './stats.ts';
import type { TokenBucket } from './token-bucket.ts';

/** What every part of the read path works with. */
export interface ReadParts {
  readonly buffers: BufferPool;
  readonly cache: Cache;
  readonly origin: Origin;
  /** A function because the cluster, which serves from the read path, is made after it. */
  readonly cluster: () => Cluster;
  readonly traffic: TokenBucket;
  readonly stats: ReadStats;
}

export interface FetchPlan {
  readonly purpose: Purpose;
  /** `waiting`: somebody needs it now or soon. `warm-up`: only the tiers do. `guess`: it may take free room only. */
  readonly need: 'waiting' | 'warm-up' | 'guess';
}

/** A gap this short between fetches does not mean that readers have finished. */
const READER_PAUSE_MS = 250;

/** How long a reader waits for peers, however alive they are. The bucket can then still answer well within 10 s. */
const PEER_WAIT_MS = 6000;

/** Resolves if a reader has waited too long for one of these blocks. Read-ahead that nobody waits for never is. */
function whenOverdue(run: readonly BufferedBlock[]): Promise<'overdue'> {
  const { promise, resolve } = Promise.withResolvers<'overdue'>();
  for (const block of run) {
    block.onAwaited = (): void => {
      block.onAwaited = undefined;
      const timer = setTimeout(resolve, PEER_WAIT_MS, 'overdue');
      const cancel = (): void => clearTimeout(timer);
      block.arrival.promise.then(cancel, cancel);
    };
  }
  return promise;
}

/** Brings blocks from peers or the bucket into the pool and the tiers, once however many want them. */
export class Fetcher {
  readonly #parts: ReadParts;
  readonly #blocks = new Map<string, Map<number, BufferedBlock>>();
  /** Transfers under way that a reader, here or on a peer, needs. */
  #urgentTransfers = 0;
  #lastUrgentEnd = Number.NEGATIVE_INFINITY;

  constructor(parts: ReadParts) {
    this.#parts = parts;
  }

  get readersAreFetching(): boolean {
    return this.#urgentTransfers > 0 || performance.now() - this.#lastUrgentEnd < READER_PAUSE_MS;
  }

  find(object: NamedVersion, index: number): BufferedBlock | undefined {
    return this.#blocks.get(object.id)?.get(index);
  }

  /** Whether the block is neither here nor on its way. */
  isMissing(object: NamedVersion, index: number): boolean {
    return !this.find(object, index) && !this.#parts.cache.find(object, index);
  }

  stripeOf(index: number): number {
    return Math.floor((index * this.#parts.buffers.blockSize) / STRIPE_SIZE);
  }

  /** Starts fetching these blocks, with one request for each run within a stripe. The pool must have room for them. */
  start(object: NamedVersion, indexes: readonly number[], plan: FetchPlan): void {
    const expectsReader = plan.purpose === 'reader' && plan.need === 'waiting';
    const blocks = indexes.map((index) => this.#add(object, index, expectsReader));
    for (const inStripe of Map.groupBy(blocks, ({ index }) => this.stripeOf(index)).values()) {
      for (const run of runsOf(inStripe)) void this.#fetch(object, run, plan);
    }
  }

  /** Frees the version's blocks that nobody is using. */
  forget(object: NamedVersion): void {
    for (const { slot } of this.#blocks.get(object.id)?.values() ?? []) this.#parts.buffers.reclaim(slot);
  }

  /** Offers a block that has arrived to the tiers. */
  store(object: NamedVersion, block: BufferedBlock, own: boolean, mayEvict: boolean): Promise<boolean> {
    const { buffers, cache } = this.#parts;
    buffers.retain(block.slot);
    block.stored = undefined;
    block.storing = cache.store({ key: object, index: block.index, slot: block.slot, own, mayEvict }).then((stored) => {
      block.stored = stored;
      buffers.release(block.slot);
      return stored;
    });
    return block.storing;
  }

  #add(object: NamedVersion, index: number, expectsReader: boolean): BufferedBlock {
    const { buffers } = this.#parts;
    const length = Math.min(buffers.blockSize, object.size - index * buffers.blockSize);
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
    const { buffers, cluster, origin, stats, traffic } = this.#parts;
    const pending = [...run];
    const enter = (state: BufferedBlock['state']): void => {
      for (const block of pending) block.state = state;
    };
    const transfer = this.#transferFor(object, pending, plan);
    const overdue = whenOverdue(run);
    if (plan.need === 'waiting') this.#urgentTransfers++;
    let askingPeers: ReturnType<Cluster['fill']> | undefined;
    try {
      await traffic.take(transfer.length);
      askingPeers = cluster().fill(transfer, plan.purpose);
      const outcome = await Promise.race([askingPeers, overdue]);
      if (transfer.done) return;
      enter(outcome === 'overdue' ? 'asking both' : 'asking bucket');
      const counter = outcome === 'owner' ? stats.tier.tier_root_read_source : stats.tier.tier_direct_read;
      if (outcome !== 'alone') counter.add(transfer.length - transfer.received);
      transfer.fromBucket = true;
      await origin.fill(transfer);
    } catch (error) {
      // A slow peer that the bucket was racing may still deliver.
      await askingPeers;
      enter('failed');
      for (const block of pending) {
        block.leave();
        block.arrival.reject(error);
      }
    } finally {
      if (plan.need === 'waiting') {
        this.#urgentTransfers--;
        this.#lastUrgentEnd = performance.now();
      }
      // Not block by block: a request that lost a race may write to any of them until the transfer ends.
      await askingPeers;
      for (const block of run) buffers.release(block.slot);
    }
  }

  /** Each block leaves `pending`, for its readers and the tiers, as soon as its last byte is in. */
  #transferFor(object: NamedVersion, pending: BufferedBlock[], plan: FetchPlan): Transfer {
    const { buffers, cache, cluster } = this.#parts;
    const stores = cache.isEnabled;
    const first = pending[0]?.index ?? 0;
    const targets = pending.map(
      ({ slot, length }): Target => ({ at: slot.at, length, checksumsAt: stores ? slot.checksumsAt : undefined }),
    );
    const onProgress = (received: number): void => {
      for (let block = pending[0]; block; block = pending[0]) {
        if ((block.index - first) * buffers.blockSize + block.length > received) return;
        pending.shift();
        block.fromBucket = transfer.fromBucket;
        block.confirmed = block.state === 'asking bucket';
        block.state = 'arrived';
        if (stores) {
          const own = plan.purpose !== 'reader' || cluster().keeps(object.version, this.stripeOf(first));
          void this.store(object, block, own, plan.need !== 'guess');
        }
        block.arrival.resolve();
      }
    };
    const transfer: Transfer = new Transfer(
      object.version,
      first * buffers.blockSize,
      targets,
      buffers.pageSize,
      onProgress,
    );
    return transfer;
  }
}
