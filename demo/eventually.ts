import { setTimeout as sleep } from 'node:timers/promises';

/** Generous, because it is only reached by a failure. */
const DEFAULT_TIMEOUT_MS = 30_000;
const MIN_INTERVAL_MS = 50;
/** A long wait is looked at less often, since checks take CPU from what they wait for. */
const INTERVAL_SHARE = 1 / 8;
const MAX_INTERVAL_MS = 500;

/** Calls `check` until it gives a truthy value without throwing, and returns that value. */
export async function eventually<T>(
  check: () => T | Promise<T>,
  timeoutMs = DEFAULT_TIMEOUT_MS,
): Promise<NonNullable<T>> {
  const startedAt = performance.now();
  for (let cause: unknown; ; ) {
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    const waitedMs = performance.now() - startedAt;
    if (waitedMs > timeoutMs) throw new Error(`still not true after ${timeoutMs} ms: ${check}`, { cause });
    await sleep(Math.min(MAX_INTERVAL_MS, Math.max(MIN_INTERVAL_MS, waitedMs * INTERVAL_SHARE)));
  }
}
