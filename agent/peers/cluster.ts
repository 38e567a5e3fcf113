import type { ObjectVersion } from '../object-version.ts';
import type { Transfer } from '../workers/transfer.ts';

export interface PeerStatus {
  readonly id: string;
  /** `HOST:PORT`, which also names the member in `Cluster` calls. */
  readonly address: string;
  readonly zone: string | undefined;
  readonly weight: number;
  /** `idle`: not dialled yet, or hung up for lack of use. */
  readonly state: 'self' | 'idle' | 'up' | 'down' | 'slow' | 'refused';
  readonly problem: string | undefined;
  readonly rootlistDiffers: boolean;
}

export interface ClusterStatus {
  readonly peers: readonly PeerStatus[];
  /** Why the rootlist's latest update was not taken, with the line. */
  readonly rootlistProblem: string | undefined;
  readonly admission: 'key' | 'bucket' | 'open' | 'none';
  readonly bytesReceived: number;
  readonly bytesSent: number;
}

/** Who a message came from. Handlers must keep to keys under `prefixes`, which both nodes have mounted. */
export interface Caller {
  readonly address: string;
  readonly prefixes: readonly string[];
}

/** Why a transfer is wanted: for a reader on this node, or as the `Effort` of a peer's request or of a warm-up. */
export type Purpose = 'reader' | 'relay' | 'owner';

/** A lone node is a cluster of one. */
export interface Cluster {
  /** This node's address. It need not be a member. */
  readonly self: string;
  /** Whether the stripe is this node's to keep, as owner, zone owner or stand-in. Cheap enough for every read. */
  keeps(version: ObjectVersion, stripe: number): boolean;
  /**
   * Takes what it can from peers, in bounded time, and never fails. The bucket must send any rest, because this node
   * is the `owner`, because a peer `failed`, or because this node does not use peers (`alone`).
   */
  fill(transfer: Transfer, purpose: Purpose): Promise<'done' | 'owner' | 'failed' | 'alone'>;
  /** Every member's address, this node's too. */
  members(): readonly string[];
  /** All members for a key and stripe, owner first, whatever their health. */
  rank(key: string, stripe: number): readonly string[];
  /** Whether a member is believed to work. One that was never dialled is. */
  isUsable(address: string): boolean;
  /** Sends JSON of up to 4 MiB to a member's handler, or to this node's own. An `EfcError` keeps its code. */
  call(address: string, method: string, payload: unknown, signal: AbortSignal): Promise<unknown>;
  /** Handlers hear only from admitted peers, and must validate `payload`. */
  handle(method: string, handler: (payload: unknown, caller: Caller, signal: AbortSignal) => Promise<unknown>): void;
  /** The prefixes that this agent has mounted. */
  setPrefixes(prefixes: readonly string[]): void;
  status(): ClusterStatus;
  close(): Promise<void>;
}
