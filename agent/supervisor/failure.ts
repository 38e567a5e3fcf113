import { EfcError, type ErrorCode, messageOf } from '../errors.ts';

/** An error on its way between processes. */
export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
}

export function toFailure(error: unknown): Failure {
  return { code: error instanceof EfcError ? error.code : 'UNAVAILABLE', message: messageOf(error) };
}

export function fromFailure({ code, message }: Failure): EfcError {
  return new EfcError(code, message);
}
