import { setTimeout as sleep } from 'node:timers/promises';

/** Short enough that nobody notices it in a mount, long enough to cost nothing. */
const POLL_MS = 20;

/** Whether `condition` came true within `limitMs`. */
export async function pollUntil(condition: () => boolean, limitMs: number): Promise<boolean> {
  const deadline = performance.now() + limitMs;
  while (!condition()) {
    if (performance.now() > deadline) return false;
    await sleep(POLL_MS);
  }
  return true;
}

/** Stops waiting for `work` when `signal` aborts. The work itself goes on. */
export function unlessAborted<Result>(work: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Fails with `late` unless `work` settles within `limitMs`. */
export function within<Result>(work: Promise<Result>, limitMs: number, late: Error): Promise<Result> {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(late), limitMs);
  return unlessAborted(work, deadline.signal).finally(() => clearTimeout(timer));
}
