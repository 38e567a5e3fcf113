import { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Attributes, NodeEntry } from '../fuse/replies.ts';
import type { Options } from '../options/table.ts';
import type { Entry } from './entry.ts';
import type { MetadataCache } from './metadata-cache.ts';
import { fingerprint } from './names.ts';
import type { Node } from './node.ts';
import type { NodeTable } from './node-table.ts';
import type { NodeTrimmer } from './node-trimmer.ts';

/**
 * The longest that the kernel may use a name without asking. Asking costs one round trip and no bucket request. In
 * return, clearing a cache or changing an option needs no invalidation, which could deadlock: it only has to wait.
 */
const NAME_MS = 500;

/** The kernel rounds up to its tick, and starts counting when the caller wakes. */
const EXPIRY_SLACK_MS = 50;

/** A version's attributes never change, and a lookup brings a new owner or mode. */
const FILE_ATTRIBUTES_MS = 3_600_000;

/** What is told to the kernel about nodes, and for how long it may keep that. */
export class KernelView {
  readonly #nodes: NodeTable;
  readonly #trimmer: NodeTrimmer;
  readonly #metadata: MetadataCache;
  readonly #options: Options;
  /** An earlier process may have handed out names just before this one started. */
  #namesValidUntil = performance.now() + NAME_MS;

  constructor(nodes: NodeTable, trimmer: NodeTrimmer, metadata: MetadataCache, options: Options) {
    this.#nodes = nodes;
    this.#trimmer = trimmer;
    this.#metadata = metadata;
    this.#options = options;
  }

  attributesOf(node: Node): Attributes {
    const { uid, gid, umask } = this.#options;
    const { isDirectory } = node;
    return {
      inode: fingerprint(node.key),
      size: node.size,
      // Listings give milliseconds and HEAD does not, and the two must agree.
      modifiedSeconds: isDirectory ? this.#nodes.createdSeconds : Math.max(0, Math.floor(node.modifiedMs / 1000) || 0),
      mode: (isDirectory ? constants.S_IFDIR : constants.S_IFREG) | (0o777 & ~umask),
      uid,
      gid,
      validMs: isDirectory ? NAME_MS : FILE_ATTRIBUTES_MS,
    };
  }

  /** Counts a reference to a file or directory. Call `takeBack` if the reply does not reach the kernel. */
  handOut(entry: Entry): NodeEntry {
    const node = this.#nodes.acquire(entry);
    if (node.lookups === 1) this.#trimmer.onNewNode();
    return { nodeId: node.id, attributes: this.attributesOf(node), validMs: this.lend(entry) };
  }

  takeBack({ nodeId }: NodeEntry): void {
    this.#nodes.forget(this.#nodes.get(nodeId), 1);
  }

  /** For how long the kernel may keep an answer that it is about to get. */
  lend(entry: Entry): number {
    if (this.#metadata.predatesClearing(entry)) return 0;
    const now = performance.now();
    const validMs = Math.max(0, Math.min(NAME_MS, entry.expiresAt - now));
    this.#namesValidUntil = Math.max(this.#namesValidUntil, now + validMs);
    return validMs;
  }

  /** Resolves once the kernel must ask again for every name that it has now. */
  async outwait(): Promise<void> {
    const remainingMs = this.#namesValidUntil + EXPIRY_SLACK_MS - performance.now();
    if (remainingMs > 0) await sleep(remainingMs);
  }
}
