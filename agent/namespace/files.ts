import { constants } from 'node:os';
import type { BackingFile } from '../cache/handover.ts';
import { hasCode } from '../errors.ts';
import { replyOpenFile } from '../fuse/replies.ts';
import type { Request } from '../fuse/request.ts';
import type { ReadStats } from '../read/stats.ts';
import type { FileReader, Lease } from '../read/types.ts';
import type { Backings } from './backings.ts';
import type { Catalog } from './catalog.ts';
import { describes } from './entry.ts';
import type { Node } from './node.ts';
import type { NodeTable } from './node-table.ts';
import type { OrderedPrefetch } from './ordered-prefetch.ts';
import type { RepeatedOpen, RepeatedOpens } from './repeated-opens.ts';
import type { SiblingPrefetch } from './sibling-prefetch.ts';

const { ESTALE } = constants.errno;

export interface FilesParts {
  readonly nodes: NodeTable;
  readonly catalog: Catalog;
  readonly backings: Backings;
  readonly repeats: RepeatedOpens;
  readonly siblings: SiblingPrefetch;
  /** Without the metadata cache, each open waits for the bucket anyway. */
  readonly ordered: OrderedPrefetch | undefined;
  readonly reader: FileReader;
  readonly stats: ReadStats;
}

function replyWith(request: Request, lease: Lease, reader: FileReader): Promise<void> | undefined {
  const delivery = reader.fillsCpus ? void request.reply(lease.buffers) : request.replyData(lease.buffers);
  if (!delivery) lease.release();
  return delivery?.then(lease.release);
}

/** Opens and reads. A handle holds no state: its node id names the version. */
export class Files {
  readonly #parts: FilesParts;

  constructor(parts: FilesParts) {
    this.#parts = parts;
  }

  open(request: Request): Promise<void> | void {
    const { nodes, catalog, backings, repeats } = this.#parts;
    const node = nodes.get(request.nodeId);
    const repeat = repeats.take(request.threadId);
    const isKnown = catalog.policy.trustsMetadata && !node.isRetired && describes(catalog.known(node.key), node);
    // The usual case after a first epoch.
    const file = isKnown ? backings.findNow(node) : undefined;
    return file ? this.#grant(request, node, repeat, file) : this.#openAfterWaiting(request, node, repeat);
  }

  read(request: Request, offset: number, length: number, isDirect: boolean): Promise<void> | undefined {
    const { nodes, reader, catalog, ordered } = this.#parts;
    const { version } = nodes.get(request.nodeId);
    if (offset === 0) ordered?.onRead(version.key);
    const lease = reader.read(version, offset, length, { isDirect, threadId: request.threadId });
    if (!(lease instanceof Promise)) return replyWith(request, lease, reader);
    return lease.then(
      (arrived) => {
        if (offset === 0 && arrived.fromBucket) catalog.noteColdRead(version);
        return replyWith(request, arrived, reader);
      },
      (error: unknown) => {
        if (hasCode(error, 'STALE')) catalog.doubt(version);
        throw error;
      },
    );
  }

  async #openAfterWaiting(request: Request, node: Node, repeat: RepeatedOpen | undefined): Promise<void> {
    const { backings, siblings } = this.#parts;
    siblings.beforeOpen(node);
    const isCurrent = repeat?.nodeId === node.id || (await this.#isCurrent(node));
    if (!request.isWaiting) return;
    if (!isCurrent || (node.isRetired && repeat?.key !== node.key)) return this.#refuse(request, node, repeat);
    const file = await backings.find(node, () => request.isWaiting && !request.isInterrupted);
    if (file === 'stale') this.#reopen(request, node, repeat);
    else if (request.isWaiting) this.#grant(request, node, repeat, file);
    else backings.discard(file);
  }

  /** Has the kernel open the name again. It does so only once, so a second try keeps the version that is gone. */
  #reopen(request: Request, node: Node, repeat: RepeatedOpen | undefined): void {
    this.#parts.catalog.doubt(node.version);
    if (!request.isWaiting) return;
    if (repeat?.key === node.key) this.#grant(request, node, repeat, undefined);
    else this.#refuse(request, node, repeat);
  }

  /** Never waits, so no other open of the node can come between the choice of mode and the reply. */
  #grant(request: Request, node: Node, repeat: RepeatedOpen | undefined, file: BackingFile | undefined): void {
    const { nodes, backings, siblings, ordered, stats } = this.#parts;
    if (!backings.countOpen(node, file)) {
      nodes.retire(node);
      this.#refuse(request, node, repeat);
    } else if (replyOpenFile(request, node.backingId)) {
      if (node.backingId !== 0) stats.passthroughOpens.add(node.size);
      ordered?.onOpen(node, request.threadId);
      siblings.onOpen(node);
    } else {
      backings.countRelease(node);
    }
  }

  #refuse(request: Request, node: Node, repeat: RepeatedOpen | undefined): void {
    if (repeat?.key !== node.key) this.#parts.repeats.expect(request.threadId, node.key);
    request.fail(ESTALE);
  }

  async #isCurrent(node: Node): Promise<boolean> {
    const { catalog, reader } = this.#parts;
    if (catalog.policy.trustsMetadata) {
      return describes(catalog.known(node.key) ?? (await catalog.ask(node.key, false)), node);
    }
    catalog.noteOpen(node.key);
    return (await reader.confirmByReading(node.version)) || catalog.confirm(node.version);
  }
}
