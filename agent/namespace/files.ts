import { constants } from 'node:os';
import { LRUCache } from 'lru-cache';
import { hasCode } from '../errors.ts';
import { replyOpenFile } from '../fuse/replies.ts';
import type { Request } from '../fuse/request.ts';
import type { ReadStats } from '../read/stats.ts';
import type { FileReader, Lease } from '../read/types.ts';
import type { Backings } from './backings.ts';
import type { Catalog } from './catalog.ts';
import { describes, tick } from './entry.ts';
import type { Node } from './node.ts';
import type { NodeTable } from './node-table.ts';
import type { SiblingPrefetch } from './sibling-prefetch.ts';

const { ESTALE } = constants.errno;

/** The kernel repeats a refused open at once, so few are pending and none for long. */
const RETRIES = { max: 1024, ttl: 5000 };

export interface FilesParts {
  readonly nodes: NodeTable;
  readonly catalog: Catalog;
  readonly backings: Backings;
  readonly siblings: SiblingPrefetch;
  readonly reader: FileReader;
  readonly stats: ReadStats;
}

/**
 * Opens and reads. A handle holds no state: its node id names the version. An open of a node that is out of date gets
 * ESTALE, upon which the kernel looks the name up again and repeats the open, once.
 */
export class Files {
  readonly #parts: FilesParts;
  /** By thread: the open that it was just refused, and when that open began. */
  readonly #retries = new LRUCache<number, { key: string; beganAt: number }>(RETRIES);

  constructor(parts: FilesParts) {
    this.#parts = parts;
  }

  async open(request: Request): Promise<void> {
    const { nodes, backings, siblings, stats } = this.#parts;
    const node = nodes.get(request.nodeId);
    const retry = this.#retries.get(request.threadId);
    if (retry !== undefined) this.#retries.delete(request.threadId);
    const isRetry = retry?.key === node.key;
    const beganAt = isRetry ? retry.beganAt : tick();

    const isCurrent = !node.isRetired && (await this.#isCurrent(node, beganAt));
    const file = isCurrent && request.isWaiting ? await backings.find(node) : undefined;
    if (!request.isWaiting) {
      backings.discard(file);
      return;
    }
    // Nothing waits from here on, so no other open of the node can come between the choice of mode and the reply.
    if (!isCurrent || !backings.countOpen(node, file)) {
      if (isCurrent) nodes.retire(node);
      if (!isRetry && request.threadId !== 0) this.#retries.set(request.threadId, { key: node.key, beganAt });
      request.fail(ESTALE);
    } else if (replyOpenFile(request, node.backingId)) {
      if (node.backingId !== 0) stats.passthroughOpens.add(node.size);
      siblings.onOpen(node);
    } else {
      backings.countRelease(node);
    }
  }

  async read(request: Request, offset: number, length: number): Promise<void> {
    const { nodes, reader, catalog } = this.#parts;
    const { version } = nodes.get(request.nodeId);
    if (offset >= version.size) {
      request.reply();
      return;
    }
    let lease: Lease;
    try {
      lease = await reader.read(version, offset, length);
    } catch (error) {
      if (hasCode(error, 'STALE')) catalog.doubt(version);
      throw error;
    }
    request.reply(lease.buffers);
    lease.release();
  }

  async #isCurrent(node: Node, beganAt: number): Promise<boolean> {
    const { catalog, reader } = this.#parts;
    const known = catalog.known(node.key);
    if (catalog.policy.trustsMetadata) {
      return describes(known ?? (await catalog.ask(node.key, false)), node);
    }
    // What the bucket said after this open began needs no second request. That lets a repeated open succeed even if
    // the object is replaced all the time.
    if (known !== undefined && known.askedAt > beganAt && describes(known, node)) return true;
    if (known?.kind === 'directory') return false;
    return (await reader.confirmByReading(node.version)) || catalog.confirm(node.version);
  }
}
