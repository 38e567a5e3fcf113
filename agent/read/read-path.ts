import type { Tier } from '../cache/tier.ts';
import { EfcError } from '../errors.ts';
import { type ObjectVersion, versionId } from '../object-version.ts';
import type { Purpose } from '../peers/cluster.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import type { Span } from '../workers/transfer.ts';
import { type BufferedBlock, type NamedVersion, storeBlocks } from './buffered-block.ts';
import type { Fetcher } from './fetcher.ts';
import type { ReadParts } from './read-parts.ts';
import type { Source } from './stats.ts';
import type { Lease, PeerLease } from './types.ts';

/** The part of a read that lies in one block. It holds a reference to `slot`. */
export interface Piece extends Span {
  readonly slot: Slot;
  /** Resolves with `false` if a tier failed it. That tier has then let go of the block, so asking again goes further. */
  readonly ready: true | Promise<boolean>;
  /** Valid once it is ready. */
  source: Source;
}

export interface Want {
  readonly object: NamedVersion;
  readonly offset: number;
  readonly end: number;
  /** `undefined` fetches nothing. */
  readonly purpose: Purpose | undefined;
  readonly mayWaitForPeers: boolean;
  /** See `BlockPart`. */
  readonly isInline?: boolean;
}

function hasArrived(block: BufferedBlock | undefined): block is BufferedBlock {
  return block?.state === 'arrived';
}

/** Finds the bytes of a range, for readers on this node and for peers alike. */
export class ReadPath {
  readonly #parts: ReadParts;
  readonly #fetcher: Fetcher;
  readonly #names = new WeakMap<ObjectVersion, NamedVersion>();

  constructor(parts: ReadParts, fetcher: Fetcher) {
    this.#parts = parts;
    this.#fetcher = fetcher;
  }

  name(version: ObjectVersion): NamedVersion {
    let named = this.#names.get(version);
    if (!named) {
      // A plain copy, because it is posted to workers and sent to peers.
      const { key, etag, size } = version;
      named = { id: versionId(this.#parts.origin.id, version), size, version: { key, etag, size } };
      this.#names.set(version, named);
    }
    return named;
  }

  /** Sets every piece of a range going, once the pool has room for them all. */
  request(want: Want): Piece[] | Promise<Piece[]> {
    const indexes = this.#parts.buffers.indexesOf(want.offset, want.end);
    const blocks = indexes.map((index) => this.#fetcher.find(want.object, index));
    // The usual case in a stream.
    if (blocks.every(hasArrived)) return blocks.map((block) => this.#fromFetch(want, block));
    const slotsNeeded = (): number => {
      const unbuffered = indexes.filter((index) => !this.#fetcher.find(want.object, index));
      return this.#fetcher.roomFor(want.object, indexes, unbuffered.length);
    };
    // A refusal needs no room, so it must not wait for any.
    this.#refuseIfBarred(want, indexes);
    return this.#parts.buffers.when(want.purpose ?? 'held', slotsNeeded, () => this.#locate(want, indexes));
  }

  /** For a reply on this node, which never waits, and so may be sent from a lodging. */
  lease(pieces: readonly Piece[], fromBucket: boolean): Lease {
    const { memory } = this.#parts.buffers;
    const lodgings = pieces.map(({ slot }) => slot.lodging);
    for (const lodging of lodgings) lodging?.hold();
    return {
      buffers: pieces.map(
        ({ slot, at, length }) =>
          slot.lodging?.bytesOf(slot, at - slot.at, at - slot.at + length) ?? memory.subarray(at, at + length),
      ),
      fromBucket,
      release: (): void => {
        for (const lodging of lodgings) lodging?.release();
        this.#release(pieces);
      },
    };
  }

  leaseToPeer({ slot, at, length, source }: Piece): PeerLease {
    const { buffers } = this.#parts;
    buffers.bringIn(slot);
    return { span: { at, length }, fromBucket: source === 'bucket', release: (): void => buffers.release(slot) };
  }

  /** Lets go of each piece once nothing is writing to it. */
  abandon(pieces: readonly Piece[]): void {
    for (const piece of pieces) {
      const release = (): void => this.#release([piece]);
      Promise.resolve(piece.ready).then(release, release);
    }
  }

  #release(pieces: readonly Piece[]): void {
    for (const { slot } of pieces) this.#parts.buffers.release(slot);
  }

  /** Tells the tiers that a block was used. */
  touch(want: Want, index: number): void {
    this.#parts.cache.touch(want.object, index, this.#isOwn(want, index));
  }

  /** The life of a read: a fetch under way or just done, else a tier, else a new fetch from a peer or the bucket. */
  #locate(want: Want, indexes: readonly number[]): Piece[] {
    const { object, purpose } = want;
    const missing = this.#fetcher.missingOf(object, indexes);
    this.#refuseIfBarred(want, indexes);
    // Buffered blocks are claimed first, or taking a slot for another piece might reclaim one of them.
    const join = (index: number): Piece | undefined => {
      const block = this.#fetcher.find(object, index);
      return block && this.#fromFetch(want, block);
    };
    const joined = indexes.map(join);
    if (purpose && missing.length > 0) this.#fetcher.start(object, missing, { purpose, need: 'waiting' });
    return indexes.map(
      (index, at) =>
        joined[at] ?? join(index) ?? this.#fromTier(want, index, this.#parts.cache.find(object, index) as Tier),
    );
  }

  #refuseIfBarred({ object, purpose, mayWaitForPeers }: Want, indexes: readonly number[]): void {
    const waitsForPeers = (index: number): boolean => this.#fetcher.find(object, index)?.state === 'asking peers';
    if (
      (!purpose && this.#fetcher.missingOf(object, indexes).length > 0) ||
      (!mayWaitForPeers && indexes.some(waitsForPeers))
    ) {
      throw new EfcError('NOT_HELD', 'This node does not hold the range.');
    }
  }

  #fromFetch(want: Want, block: BufferedBlock): Piece {
    const { slot } = block;
    const [from, to] = this.#partOf(want, block.index);
    // A peer's first use of read-ahead costs the bucket nothing more; a reader's is the miss that it was fetched for.
    const isFirstUse = block.state !== 'arrived' || (want.purpose === 'reader' && block.unreadBytes > 0);
    if (want.purpose === 'reader') block.unreadBytes -= to - from;
    block.fetch?.onAwaited(block, want.purpose === 'reader');
    this.#parts.buffers.retain(slot);
    if (from === 0 && block.stored) this.touch(want, block.index);
    // A tier that was set aside may be back.
    if (from === 0 && block.stored === false) {
      const own = this.#isOwn(want, block.index);
      void storeBlocks(this.#parts, { key: want.object, blocks: [block], own, mayEvict: true });
    }
    const ready =
      block.state === 'arrived' ||
      block.arrival.promise.then((arrived) => {
        piece.source = block.source;
        return arrived;
      });
    const source = isFirstUse ? block.source : 'memory';
    const piece: Piece = { slot, at: slot.at + from, length: to - from, ready, source };
    return piece;
  }

  #fromTier(want: Want, index: number, tier: Tier): Piece {
    const { buffers, cache } = this.#parts;
    const { object } = want;
    const [from, to] = this.#partOf(want, index);
    this.touch(want, index);
    const slot = buffers.take();
    const ready = cache.read(tier, object, [{ index, from, to, slot, isInline: want.isInline }]);
    return { slot, at: slot.at + from, length: to - from, ready, source: tier.kind };
  }

  #isOwn({ object, purpose }: Want, index: number): boolean {
    return (
      purpose === 'owner' ||
      purpose === 'relay' ||
      this.#parts.cluster().keeps(object.version, this.#fetcher.stripeOf(index))
    );
  }

  #partOf({ offset, end }: Want, index: number): [from: number, to: number] {
    const { blockSize } = this.#parts.buffers;
    const start = index * blockSize;
    return [Math.max(0, offset - start), Math.min(blockSize, end - start)];
  }
}
