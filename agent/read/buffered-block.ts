import type { CacheKey } from '../cache/tier-index.ts';
import type { ObjectVersion } from '../object-version.ts';
import type { Slot, Tenant, Worth } from '../workers/buffer-pool.ts';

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
  readonly arrival = Promise.withResolvers<void>();
  state: 'asking peers' | 'asking bucket' | 'asking both' | 'arrived' | 'failed' = 'asking peers';
  fromBucket = false;
  /** Called when a reader on this node starts to wait for it while peers are being asked. */
  onAwaited: (() => void) | undefined;
  /** Whether this node's own request brought it, which shows that the version was current then. */
  confirmed = false;
  /** Resolves with whether a tier took it. */
  storing: Promise<boolean> | undefined;
  /** `undefined` until that is known. */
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

  worth(): Worth {
    if (this.state !== 'arrived') return 'nothing';
    if (this.unreadBytes > 0) return this.stored ? 'spare' : 'unread';
    return this.stored ? 'nothing' : 'spare';
  }
}
