import { EfcError, messageOf } from '../agent/errors.ts';
import { ERROR_CODES, type Outcome } from './replies.ts';

type Code = keyof typeof ERROR_CODES;

export const PROCESSED: Outcome = { ErrorCode: ERROR_CODES.OK, ErrorMessage: 'Request processed' };

const HTTP_STATUS: Readonly<Record<Code, number>> = {
  OK: 200,
  BAD_INPUT: 400,
  NOT_FOUND: 404,
  // It is the bucket that refused, not this server.
  DENIED: 502,
  ARCHIVED: 502,
  STALE: 409,
  NO_ROOM: 507,
  UNAVAILABLE: 503,
  REFUSED: 403,
  INTERNAL: 500,
};

export function outcome(code: Code, message: string): Outcome {
  return { ErrorCode: ERROR_CODES[code], ErrorMessage: message };
}

export function outcomeOf(error: unknown): Outcome {
  return outcome(codeOf(error), messageOf(error));
}

export function httpStatusOf(error: unknown): number {
  return HTTP_STATUS[codeOf(error)];
}

function codeOf(error: unknown): Code {
  if (!(error instanceof EfcError)) return 'INTERNAL';
  return error.code === 'NOT_HELD' ? 'UNAVAILABLE' : error.code;
}
