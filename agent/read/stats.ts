export type Source = 'memory' | 'disk' | 'peer' | 'bucket';

export const TIER_COUNTERS = [
  'tier_read',
  'tier_read_hit',
  'tier_read_miss',
  'tier_direct_read',
  'tier_root_read_source',
] as const;

export type FailureErrno = 'EIO' | 'EACCES' | 'ESTALE';

export interface FailedOperation {
  readonly atMs: number;
  readonly errno: FailureErrno;
  readonly cause: string;
}

class Tally {
  count = 0;
  bytes = 0;

  add(bytes: number): void {
    this.count++;
    this.bytes += bytes;
  }
}

/** The read path's running totals. They only rise, and are plain numbers because every read touches them. */
export class ReadStats {
  readonly tier: Record<(typeof TIER_COUNTERS)[number], Tally> = {
    tier_read: new Tally(),
    tier_read_hit: new Tally(),
    tier_read_miss: new Tally(),
    tier_direct_read: new Tally(),
    tier_root_read_source: new Tally(),
  };
  readonly bySource: Record<Source, Tally> = {
    memory: new Tally(),
    disk: new Tally(),
    peer: new Tally(),
    bucket: new Tally(),
  };
  /** Opens handed to the kernel, and their files' sizes. Their reads reach no other counter. */
  readonly passthroughOpens = new Tally();
  /** From the bucket, by this node or through a peer. It includes guesses, whose later reads count as hits. */
  bytesFetchedForReaders = 0;
  /** The kernel's requests that got an error. It tries a failed read twice. */
  readonly failures: Record<FailureErrno, number> = { EIO: 0, EACCES: 0, ESTALE: 0 };
  /** `ESTALE` is left out, as it is no fault. */
  lastFailure: FailedOperation | undefined;
  /** Set by whoever keeps the latency histograms. */
  onRead: ((source: Source, seconds: number) => void) | undefined;

  recordFailure(errno: FailureErrno, cause: string): void {
    this.failures[errno]++;
    if (errno !== 'ESTALE') this.lastFailure = { atMs: Date.now(), errno, cause };
  }

  recordRead(source: Source, bytes: number, seconds: number): void {
    this.tier.tier_read.add(bytes);
    this.tier[source === 'bucket' ? 'tier_read_miss' : 'tier_read_hit'].add(bytes);
    this.bySource[source].add(bytes);
    this.onRead?.(source, seconds);
  }
}
