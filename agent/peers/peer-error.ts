export type Trouble =
  /** Nothing serves there yet, which is quick to find out again. */
  | 'absent'
  /** A connection was closed or reset, as happens when the peer restarts or hangs up. */
  | 'closed'
  | 'silent'
  | 'slow'
  | 'refused';

/** A failure that is the peer's, or its link's. The message goes into the status. */
export class PeerError extends Error {
  readonly code: Trouble;

  constructor(code: Trouble, message: string) {
    super(message);
    this.code = code;
  }
}

export function toPeerError(error: unknown): PeerError {
  if (error instanceof PeerError) return error;
  const { code, name, message } = error as NodeJS.ErrnoException;
  if (code === 'ECONNREFUSED') return new PeerError('absent', 'Nothing listens on its port. Mount the bucket there.');
  if (name === 'TimeoutError' || name === 'AbortError' || code === 'ETIMEDOUT') return silence();
  return new PeerError('closed', `The connection failed (${String(code ?? message).slice(0, 100)}).`);
}

export function silence(): PeerError {
  return new PeerError('silent', 'It does not answer. Check the node, and that its P2P port can be reached.');
}
