import type { Ends } from '../admission/admission.ts';

/** One libp2p stream, carrying whole text messages. */
export interface Channel {
  readonly ends: Ends;
  /** Aborted when the stream or its connection has closed. */
  readonly closed: AbortSignal;
  read(signal: AbortSignal): Promise<string>;
  write(text: string, signal: AbortSignal): Promise<void>;
  /** Ends the stream once all that was written has gone. */
  finish(): void;
  abort(): void;
}

/** Admission runs on `admit`. `call` is for admitted peers. */
export type Topic = 'admit' | 'call';

/** An outgoing libp2p connection. */
export interface Link {
  /** What the member's host name resolved to. */
  readonly ip: string;
  readonly isOpen: boolean;
  readonly bytesRead: number;
  open(topic: Topic, signal: AbortSignal): Promise<Channel>;
  close(): void;
}
