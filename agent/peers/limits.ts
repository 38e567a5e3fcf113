/**
 * A peer that owes an answer and sends nothing for this long has failed. It outlasts three TCP retransmissions in a
 * row, and two such peers in turn still cost a reader well under 10 s.
 */
export const SILENCE_MS = 3000;
/** How often a node that owes an answer shows that it is alive. */
export const KEEP_ALIVE_MS = 500;
/** A node hangs up on a peer that it has not needed for this long. */
export const IDLE_MS = 60_000;
/** The listening side waits longer, so that it does not hang up just as a request is sent. */
export const LISTENER_IDLE_MS: number = IDLE_MS * 1.5;
/** Requests that an asker has open on a lane. It queues the rest. */
export const MAX_OPEN_REQUESTS = 1024;
/** One TLS stream takes a core, so a fast link between two large nodes needs a few. */
export const MAX_LANES_PER_PEER = 4;
/** Each prefix costs a bucket request to admit. Mounts past this number read from the bucket alone. */
export const MAX_PREFIXES = 64;
