import { closeSync } from 'node:fs';
import type { Logger } from 'pino';
import type { BackingFile } from '../cache/handover.ts';
import { messageOf } from '../errors.ts';
import type { Passthrough } from '../fuse/passthrough.ts';
import type { Options } from '../options/table.ts';
import type { FileReader } from '../read/types.ts';
import { fingerprint } from './names.ts';
import type { Node } from './node.ts';
import type { NodeTable } from './node-table.ts';

/**
 * Counts each node's opens, and decides which of them the kernel reads by passthrough. The kernel demands that all
 * opens of a node at one time share one mode and one backing id.
 */
export class Backings {
  readonly #kernel: Passthrough;
  readonly #nodes: NodeTable;
  readonly #reader: FileReader;
  readonly #isWanted: boolean;
  readonly #endings: readonly string[];
  readonly #log: Logger;
  #lastRefusal: string | undefined;
  #hasWarned = false;

  constructor(kernel: Passthrough, nodes: NodeTable, reader: FileReader, options: Options, log: Logger) {
    this.#kernel = kernel;
    this.#nodes = nodes;
    this.#reader = reader;
    this.#isWanted = options.passthrough;
    this.#endings = options.fetch_on_open ?? [];
    this.#log = log;
    const idsInUse = new Set<number>();
    for (const node of nodes.all()) {
      if (node.backingId === 0) continue;
      if (node.opens === 0) this.detach(node);
      else idsInUse.add(node.backingId);
    }
    kernel.closeStrays(idsInUse);
  }

  get isAvailable(): boolean {
    return this.#isWanted && this.#kernel.obstacle() === undefined;
  }

  /** Why passthrough is not working although it is wanted. */
  get problem(): string | undefined {
    return this.#isWanted ? (this.#kernel.obstacle() ?? this.#lastRefusal) : undefined;
  }

  /**
   * The cache file that an open could use, fetched first if the mount asks for that. Pass it to `countOpen` or
   * `discard`. `stale` means that the fetch found the version gone.
   */
  async find(node: Node, mayWait: () => boolean): Promise<BackingFile | 'stale' | undefined> {
    const file = await this.#findCached(node);
    if (file || !this.#isFetchedOnOpen(node)) return file;
    const outcome = await this.#reader.fetchWhole(node.version, () => mayWait() && this.#mayUseBacking(node));
    return outcome === 'stale' ? outcome : this.#findCached(node);
  }

  /** The same without waiting. `undefined` says nothing. */
  findNow(node: Node): BackingFile | undefined {
    return this.#mayUseBacking(node) ? this.#reader.openBackingNow(node.version) : undefined;
  }

  /** `false` if the node's other opens read a cache file that may no longer be handed out. */
  countOpen(node: Node, file: BackingFile | undefined): boolean {
    try {
      if (node.opens === 0 && file !== undefined) this.#attach(node, file);
      if (node.backingId !== 0 && (file === undefined || fingerprint(file.identity) !== node.backingPrint))
        return false;
      node.opens++;
      this.#nodes.save(node);
      return true;
    } finally {
      this.discard(file);
    }
  }

  discard(file: BackingFile | undefined): void {
    if (file !== undefined) closeSync(file.fd);
  }

  countRelease(node: Node): void {
    node.opens = Math.max(0, node.opens - 1);
    this.#nodes.save(node);
    if (node.opens === 0) this.detach(node);
  }

  /** Lets go of the node's cache file, which the backing id would keep from eviction. */
  detach(node: Node): void {
    if (node.backingId === 0) return;
    if (node.isRetired) this.#kernel.unregisterOffThread(node.backingId);
    else this.#kernel.unregister(node.backingId);
    node.backingId = 0;
    this.#nodes.save(node);
  }

  async #findCached(node: Node): Promise<BackingFile | undefined> {
    if (!this.#mayUseBacking(node)) return undefined;
    const { backingId } = node;
    const file = await this.#reader.openBacking(node.version);
    // An open that asked later and was answered sooner found the file complete.
    const wasOvertaken = file === undefined && node.backingId !== 0 && node.backingId !== backingId;
    return wasOvertaken ? this.#reader.openBacking(node.version) : file;
  }

  #isFetchedOnOpen({ key }: Node): boolean {
    return this.#endings.some((ending) => key.toLowerCase().endsWith(ending));
  }

  #mayUseBacking(node: Node): boolean {
    const isReadThroughAgent = node.opens > 0 && node.backingId === 0;
    return !isReadThroughAgent && node.size > 0 && this.isAvailable;
  }

  #attach(node: Node, file: BackingFile): void {
    try {
      node.backingId = this.#kernel.register(file.fd);
      node.backingPrint = fingerprint(file.identity);
      this.#lastRefusal = undefined;
    } catch (error) {
      this.#lastRefusal = `The kernel refused a cache file (${messageOf(error)}). Keep the cache off overlay and FUSE file systems.`;
      if (!this.#hasWarned) this.#log.warn(this.#lastRefusal);
      this.#hasWarned = true;
    }
  }
}
