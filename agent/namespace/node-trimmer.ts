import type { Logger } from 'pino';
import type { ConnectionState } from '../fuse/connection-state.ts';
import { PRUNE_MINOR, prune } from '../fuse/prune.ts';
import { MiB } from '../units.ts';
import type { Node } from './node.ts';
import type { NodeTable } from './node-table.ts';

/** About 100 MiB here and three times that in the kernel, which by itself forgets only when memory runs short. */
const MAX_NODES = 250_000;

/** Takes the kernel a few milliseconds. */
const BATCH = 2000;

/** A larger file may have pages in the kernel that are worth more than its node, and slow to free. */
const MAX_PRUNED_FILE = MiB;

/** Keeps the node table near its limit, on kernels that can be asked to forget. */
export class NodeTrimmer {
  readonly #fuseFd: number;
  readonly #state: ConnectionState;
  readonly #nodes: NodeTable;
  readonly #log: Logger;
  /** Goes round the table like a clock's hand, so that nodes in use are not offered again and again. */
  #hand: Iterator<Node, undefined> | undefined;
  #excess = 0;

  constructor(fuseFd: number, state: ConnectionState, nodes: NodeTable, log: Logger) {
    this.#fuseFd = fuseFd;
    this.#state = state;
    this.#nodes = nodes;
    this.#log = log;
  }

  /** Call for each new node. It offers two for one, since some are in use. */
  onNewNode(): void {
    if (this.#nodes.size <= MAX_NODES || ++this.#excess < BATCH / 2 || this.#state.kernelMinor < PRUNE_MINOR) return;
    this.#excess = 0;
    this.#hand ??= this.#nodes.all();
    const ids: number[] = [];
    for (let seen = 0; seen < BATCH && this.#hand !== undefined; seen++) {
      const node: Node | undefined = this.#hand.next().value;
      if (node === undefined) this.#hand = undefined;
      else if (node.opens === 0 && !(node.wasOpened && node.size > MAX_PRUNED_FILE)) ids.push(node.id);
    }
    try {
      prune(this.#fuseFd, ids);
    } catch (error) {
      this.#log.debug({ err: error }, 'The kernel refused to forget inodes');
    }
  }
}
