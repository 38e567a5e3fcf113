import type { PeerError, Trouble } from './peer-error.ts';

/** A refused connection costs a round trip, so readers retry it themselves and find a new node at once. */
const ABSENT_RETRY_MS = 100;
/** The first and the longest wait between background probes. A refused one may cost the peer a bucket request. */
const PROBE_MS: Record<Trouble, readonly [number, number]> = {
  absent: [1000, 2000],
  closed: [250, 2000],
  silent: [500, 2000],
  slow: [1000, 5000],
  refused: [1000, 10_000],
};

/** What is wrong with a peer, if anything, and when to look again. */
export class Health {
  problem: PeerError | undefined;
  probeAt = 0;
  #failedAt = 0;
  #failures = 0;

  isWorthAsking(now: number): boolean {
    return !this.problem || (this.problem.code === 'absent' && now - this.#failedAt >= ABSENT_RETRY_MS);
  }

  failed(problem: PeerError, now: number): void {
    // Every request that was open reports the same failure.
    if (problem === this.problem) return;
    if (problem.code !== this.problem?.code) this.#failures = 0;
    const [first, longest] = PROBE_MS[problem.code];
    this.problem = problem;
    this.#failedAt = now;
    this.probeAt = now + Math.min(longest, first * 2 ** this.#failures++);
  }

  recovered(): void {
    this.problem = undefined;
  }
}
