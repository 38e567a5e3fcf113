import { setTimeout as sleep } from 'node:timers/promises';

/** Generous, because it is only reached by a failure. */
const DEFAULT_TIMEOUT_MS = 30_000;
const INTERVAL_MS = 50;

/** Calls `check` until it gives a truthy value without throwing, and returns that value. */
export async function eventually<T>(
  check: () => T | Promise<T>,
  timeoutMs = DEFAULT_TIMEOUT_MS,
): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  for (let cause: unknown; ; await sleep(INTERVAL_MS)) {
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`still not true after ${timeoutMs} ms: ${check}`, { cause });
  }
}
