import { LRUCache } from 'lru-cache';
import type { Entry } from './entry.ts';

/** The kernel repeats a refused open at once, so few are under way, and each step follows the last within moments. */
const LIMITS = { max: 1024, ttl: 1000 };

/** An open that got ESTALE, on its way to the second try. */
export interface RepeatedOpen {
  readonly key: string;
  /** What the name led to when it was looked up again. */
  nodeId?: number;
}

/**
 * After ESTALE the kernel looks the whole path up again and repeats the open, but only once. That lookup gets what
 * the first try learned from the bucket, so the second needs no request and succeeds however often the object is
 * replaced. This class recognises a second try by following the calling thread.
 */
export class RepeatedOpens {
  readonly #byThread = new LRUCache<number, RepeatedOpen>(LIMITS);

  expect(threadId: number, key: string): void {
    if (threadId !== 0) this.#byThread.set(threadId, { key });
  }

  /** Call at each lookup and open. The thread is then no longer followed, unless `follow` says so. */
  take(threadId: number): RepeatedOpen | undefined {
    const open = this.#byThread.get(threadId);
    if (open !== undefined) this.#byThread.delete(threadId);
    return open;
  }

  /** Goes on following a thread whose lookup took it to the file, or towards it. Any other lookup ends its open. */
  follow(threadId: number, open: RepeatedOpen, found: Entry, nodeId: number): void {
    if (found.kind === 'file' && found.key === open.key) open.nodeId = nodeId;
    else if (found.kind !== 'directory' || !open.key.startsWith(`${found.key}/`)) return;
    this.#byThread.set(threadId, open);
  }
}
