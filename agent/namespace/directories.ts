import { constants } from 'node:os';
import { type DirectoryOffset, DirectoryReply } from '../fuse/directory-reply.ts';
import { type NodeEntry, replyOpenDirectory } from '../fuse/replies.ts';
import type { Request } from '../fuse/request.ts';
import type { Catalog } from './catalog.ts';
import { DirectoryCursor, DOT_ENTRIES, offsetAfter } from './directory-cursor.ts';
import type { KernelView } from './kernel-view.ts';
import type { Listing } from './listing.ts';
import { fingerprint, parentPrefix } from './names.ts';
import type { Node } from './node.ts';
import type { NodeTable } from './node-table.ts';
import { WalkPrefetch } from './walk-prefetch.ts';

const { ESTALE } = constants.errno;

/** Opens and reads directories. */
export class Directories {
  readonly #nodes: NodeTable;
  readonly #catalog: Catalog;
  readonly #view: KernelView;
  readonly #walks: WalkPrefetch;
  readonly #cursors = new Map<number, DirectoryCursor>();
  /** Starts above every handle that an earlier process gave out. */
  #lastHandle = Date.now() * 1000;

  constructor(nodes: NodeTable, catalog: Catalog, view: KernelView) {
    this.#nodes = nodes;
    this.#catalog = catalog;
    this.#view = view;
    this.#walks = new WalkPrefetch(catalog.listings);
  }

  async open(request: Request, asDirectory: boolean): Promise<void> {
    const node = this.#nodes.get(request.nodeId);
    // This caller may be after an object that has taken the directory's name, and an open must see that.
    if (!asDirectory && node !== this.#nodes.root && !this.#catalog.policy.trustsMetadata) {
      const entry = await this.#catalog.ask(node.key.slice(0, -1), true);
      if (entry.kind !== 'directory') return void request.fail(ESTALE);
    }
    replyOpenDirectory(request, ++this.#lastHandle);
  }

  async read(request: Request, handle: number, offset: DirectoryOffset, size: number): Promise<void> {
    const node = this.#nodes.get(request.nodeId);
    const cursor = this.#cursors.get(handle) ?? new DirectoryCursor(node.key, this.#catalog.listings);
    this.#cursors.set(handle, cursor);
    if (offset.position === 0) this.#walks.beforeListing(node.key);
    const { listing, position } = await cursor.seek(offset, () => request.isWaiting);
    if (!request.isWaiting) return;

    const reply = new DirectoryReply(request, size);
    const handedOut: NodeEntry[] = [];
    let isDelivered = false;
    try {
      this.#addDots(reply, node, offset.position);
      this.#addEntries(reply, listing, position, handedOut);
      isDelivered = reply.send();
    } finally {
      if (!isDelivered) for (const entry of handedOut) this.#view.takeBack(entry);
    }
  }

  release(handle: number): void {
    this.#cursors.get(handle)?.close();
    this.#cursors.delete(handle);
  }

  #addDots(reply: DirectoryReply, node: Node, from: number): void {
    for (let position = from; position < DOT_ENTRIES; position++) {
      const isSelf = position === 0 || node === this.#nodes.root;
      const inode = fingerprint(isSelf ? node.key : parentPrefix(node.key.slice(0, -1)));
      reply.add({
        name: '.'.repeat(position + 1),
        inode,
        isDirectory: true,
        next: { position: position + 1, mark: 0 },
      });
    }
  }

  #addEntries(reply: DirectoryReply, listing: Listing, from: number, handedOut: NodeEntry[]): void {
    for (let position = from; ; position++) {
      const entry = listing.entries.at(position);
      if (entry === undefined) return;
      if (entry.kind === 'missing') continue;
      const isDirectory = entry.kind === 'directory';
      const item = {
        name: entry.key.slice(listing.prefix.length),
        inode: fingerprint(isDirectory ? `${entry.key}/` : entry.key),
        isDirectory,
        next: offsetAfter(entry, position),
      };
      const describe = (): NodeEntry | undefined => {
        // A stream may outlive its listing's place in the cache. It then gives names alone.
        const known = this.#catalog.known(entry.key);
        if (known?.kind !== entry.kind) return undefined;
        handedOut.push(this.#view.handOut(known));
        return handedOut.at(-1);
      };
      if (!reply.add(item, describe)) return;
    }
  }
}
