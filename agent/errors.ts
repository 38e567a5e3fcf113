export type ErrorCode =
  /** The bucket said that the object does not exist. A failure never gets this code. */
  | 'NOT_FOUND'
  /** The version that was asked for has been replaced or deleted. */
  | 'STALE'
  | 'DENIED'
  | 'ARCHIVED'
  /** Retries ran out, or a deadline passed. */
  | 'UNAVAILABLE'
  /** This node neither holds the range nor may fetch it for the asker. */
  | 'NOT_HELD'
  /** No tier could store the data. */
  | 'NO_ROOM'
  /** An option, a file or a request that the user must correct. */
  | 'BAD_INPUT';

/** A failure that callers tell apart by `code`. Its message is one line, free of secrets, with the cause and the cure. */
export class EfcError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export function hasCode(error: unknown, code: string): boolean {
  return error instanceof Error && 'code' in error && error.code === code;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
