import type { CacheKey } from '../cache/cached-file.ts';
import type { StoreRequest } from '../cache/tier-writer.ts';
import type { ObjectVersion } from '../object-version.ts';
import type { Slot, Tenant, Worth } from '../workers/buffer-pool.ts';
import type { ReadParts } from './read-parts.ts';
import type { Source } from './stats.ts';

/** A version, together with its name in the cache. */
export interface NamedVersion extends CacheKey {
  readonly version: ObjectVersion;
}

/** A block that is being fetched, or was and still lies in the buffer pool. All who want it share it. */
export class BufferedBlock implements Tenant {
  readonly index: number;
  readonly length: number;
  readonly slot: Slot;
  readonly leave: () => void;
  /** `false` if it was being read ahead from a tier, which failed. */
  readonly arrival = Promise.withResolvers<boolean>();
  state: 'reading tier' | 'asking peers' | 'asking bucket' | 'asking both' | 'arrived' | 'failed' = 'asking peers';
  source: Source = 'memory';
  /** Set while its fetch needs to hear that somebody waits for it. */
  fetch: { onAwaited(block: BufferedBlock, isByReader: boolean): void } | undefined;
  /** Whether this node's own request brought it, which shows that the version was current then. */
  confirmed = false;
  /** Resolves once the tiers have had their chance. Unset, and without checksums, if there were none at the start. */
  storing: Promise<unknown> | undefined;
  /** Whether a tier took it. `undefined` until that is known. */
  stored: boolean | undefined;
  /** Bytes that readers on this node are still expected to come for. */
  unreadBytes: number;

  constructor(index: number, length: number, slot: Slot, expectsReader: boolean, leave: () => void) {
    this.index = index;
    this.length = length;
    this.slot = slot;
    this.leave = leave;
    this.unreadBytes = expectsReader ? length : 0;
    slot.tenant = this;
    // Read-ahead may fail with nobody waiting for it.
    this.arrival.promise.catch(() => undefined);
  }

  arrive(source: Source): void {
    this.source = source;
    this.confirmed = this.state === 'asking bucket';
    this.state = 'arrived';
    this.fetch = undefined;
    this.arrival.resolve(true);
  }

  /** With no error, its readers look further. */
  fail(error?: unknown): void {
    this.state = 'failed';
    this.leave();
    if (error) this.arrival.reject(error);
    else this.arrival.resolve(false);
  }

  worth(): Worth {
    if (this.state !== 'arrived') return 'nothing';
    if (this.unreadBytes > 0) return this.stored ? 'spare' : 'unread';
    return this.stored ? 'nothing' : 'spent';
  }
}

/** Offers blocks of one stripe to the tiers, once they have arrived. */
export function storeBlocks(
  { buffers, cache }: ReadParts,
  request: Omit<StoreRequest, 'blocks'> & { readonly blocks: readonly BufferedBlock[] },
): Promise<void> {
  const { blocks } = request;
  for (const block of blocks) {
    buffers.retain(block.slot);
    buffers.bringIn(block.slot);
    block.stored = undefined;
  }
  const storing = cache.store(request).then(() => {
    for (const block of blocks) {
      block.stored = cache.find(request.key, block.index) !== undefined;
      buffers.release(block.slot);
    }
  });
  for (const block of blocks) block.storing = storing;
  return storing;
}
