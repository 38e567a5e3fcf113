import { EfcError } from '../errors.ts';
import { ROOT_NODE_ID } from '../fuse/protocol.ts';
import type { Entry } from './entry.ts';
import { Node } from './node.ts';
import { NodeJournal } from './node-journal.ts';

/** The nodes that the kernel holds. Every change reaches the journal before the kernel hears of it. */
export class NodeTable {
  readonly root: Node;
  readonly #journal: NodeJournal;
  readonly #byId = new Map<number, Node>();
  /** The node that each key was last looked up as. */
  readonly #byKey = new Map<string, Node>();
  #lastId = ROOT_NODE_ID;

  constructor(stateDir: string, prefix: string) {
    this.root = new Node(ROOT_NODE_ID, prefix, '', 0, 0);
    this.#journal = new NodeJournal(stateDir, () => this.all());
    for (const node of this.#journal.load()) this.#index(node);
  }

  get size(): number {
    return this.#byId.size + 1;
  }

  get createdSeconds(): number {
    return this.#journal.createdSeconds;
  }

  /** All but the root, oldest first. The iterator stays valid as the table changes. */
  all(): MapIterator<Node> {
    return this.#byId.values();
  }

  find(id: number): Node | undefined {
    return id === ROOT_NODE_ID ? this.root : this.#byId.get(id);
  }

  get(id: number): Node {
    const node = this.find(id);
    if (node === undefined) throw new EfcError('STALE', `Node ${id} is not known. Open the file again.`);
    return node;
  }

  hasDirectory(key: string): boolean {
    return this.#byKey.has(`${key}/`);
  }

  /** Counts one more reference to the node of a file or directory, which is new if the version is. */
  acquire(entry: Entry): Node {
    const key = entry.kind === 'directory' ? `${entry.key}/` : entry.key;
    const held = this.#byKey.get(key);
    if (held !== undefined && !held.isRetired && held.etag === entry.etag && held.size === entry.size) {
      held.lookups++;
      held.modifiedMs = entry.modifiedMs;
      this.save(held);
      return held;
    }
    const node = new Node(this.#lastId + 1, key, entry.etag, entry.size, entry.modifiedMs);
    node.lookups = 1;
    this.#journal.add(node);
    this.#index(node);
    return node;
  }

  forget(node: Node, lookups: number): void {
    if (node === this.root) return;
    node.lookups -= lookups;
    if (node.lookups > 0) {
      this.save(node);
      return;
    }
    this.#byId.delete(node.id);
    if (this.#byKey.get(node.key) === node) this.#byKey.delete(node.key);
    this.#journal.remove(node);
  }

  retire(node: Node): void {
    node.isRetired = true;
    this.save(node);
  }

  /** Call after changing a node. */
  save(node: Node): void {
    // A replayed request may finish after the kernel has forgotten its node.
    if (node.lookups > 0) this.#journal.update(node);
  }

  close(): void {
    this.#journal.close();
  }

  #index(node: Node): void {
    this.#byId.set(node.id, node);
    this.#byKey.set(node.key, node);
    this.#lastId = node.id;
  }
}
