import { messageOf } from '../errors.ts';
import type { Server } from './server.ts';

/** Longer than a read waits for a peer and then a working bucket. */
const ABANDONED_MS = 10_000;
const LOOK_MS = 500;

/**
 * A stray rejection is a bug, often a harmless one in a library, so it is no cause for a restart under every reader.
 * But nobody may finish what the rejected work had begun. So from then on, a request that waits too long crashes the
 * process, and the next one takes it over.
 */
export function handleStrayRejections(server: Server): void {
  let firstSeen = new Map<object, number>();
  const look = (): void => {
    const now = performance.now();
    firstSeen = new Map(server.waitingRequests().map((request) => [request, firstSeen.get(request) ?? now]));
    if (firstSeen.values().some((since) => now - since > ABANDONED_MS))
      throw new Error(`A request has waited for ${ABANDONED_MS / 1000} s after an unhandled rejection.`);
  };
  process.on('unhandledRejection', (err) => server.log?.error({ err }, `Unhandled rejection: ${messageOf(err)}`));
  process.once('unhandledRejection', () => setInterval(look, LOOK_MS).unref());
}
