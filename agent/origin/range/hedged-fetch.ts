import type { Transfer } from '../../workers/transfer.ts';
import type { HedgePolicy } from './hedge-policy.ts';

/** Nothing is raced sooner: a collection or a busy CPU causes shorter delays than this. */
const CHECK_INTERVAL_MS = 250;

/** Brings the transfer to `upTo` bytes, and says whether it got there first. It has stopped when it settles. */
export type Fetch = (upTo: number, signal: AbortSignal) => Promise<boolean>;

function endOfCurrentTarget(transfer: Transfer): number {
  let end = 0;
  for (const target of transfer.landing().targets) {
    end += target.length;
    if (end > transfer.received) break;
  }
  return end;
}

/**
 * Fetches the rest of a transfer. A straggler is raced for its next target alone, so a false alarm wastes little.
 * If it loses, it is dropped, and the caller finds the transfer further on but perhaps not done.
 */
export async function hedgedFetch(transfer: Transfer, fetch: Fetch, policy: HedgePolicy): Promise<void> {
  const from = transfer.received;
  const attempt = policy.begin(transfer.length - from, performance.now());
  const racers = new AbortController();
  const stop = (): void => racers.abort();
  let hedge: Promise<void> | undefined;
  let overtaken = false;

  const race = async (upTo: number): Promise<void> => {
    // A hedge that fails changes nothing: the first request is still running.
    overtaken = await fetch(upTo, racers.signal).catch(() => false);
    hedge = undefined;
    if (overtaken) stop();
  };
  const timer = setInterval(() => {
    if (hedge || transfer.done || racers.signal.aborted) return;
    // Its count may be behind, so it is judged at the next look.
    if (!transfer.isWatched) return transfer.watch();
    const upTo = endOfCurrentTarget(transfer);
    if (policy.grant(attempt, transfer.received - from, upTo - transfer.received, performance.now()))
      hedge = race(upTo);
  }, CHECK_INTERVAL_MS);

  try {
    await fetch(transfer.length, racers.signal);
  } catch (error) {
    if (!overtaken) throw error;
  } finally {
    clearInterval(timer);
    policy.end(attempt, transfer.done && !overtaken, performance.now());
    if (hedge) {
      stop();
      await hedge;
    }
  }
}
