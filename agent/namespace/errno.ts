import { constants } from 'node:os';
import type { Logger } from 'pino';
import { EfcError, type ErrorCode } from '../errors.ts';
import type { FailureErrno, ReadStats } from '../read/stats.ts';

/** A missing name is an answer and never an error, so nothing here becomes ENOENT. */
const ERRNOS: Partial<Record<ErrorCode, FailureErrno>> = {
  STALE: 'ESTALE',
  NOT_FOUND: 'ESTALE',
  DENIED: 'EACCES',
  ARCHIVED: 'EACCES',
};

/** In an outage every request fails, and one line a second says as much. */
const LOG_INTERVAL_MS = 1000;

/** Makes the one function in which a failure becomes an errno. It records the cause, which an errno cannot carry. */
export function errnoTranslator(log: Logger, stats: ReadStats): (error: unknown) => number {
  let quietUntil = 0;
  return (error: unknown): number => {
    const errno = (error instanceof EfcError ? ERRNOS[error.code] : undefined) ?? 'EIO';
    stats.recordFailure(errno, error instanceof EfcError ? error.message : 'An unexpected error. See the log.');
    if (performance.now() >= quietUntil) {
      quietUntil = performance.now() + LOG_INTERVAL_MS;
      if (error instanceof EfcError) log.warn({ code: error.code, cause: error.message }, 'A file operation failed');
      else log.error({ err: error }, 'A file operation failed unexpectedly');
    }
    return constants.errno[errno];
  };
}
