export type Source = 'memory' | 'disk' | 'peer' | 'bucket';

export const TIER_COUNTERS = [
  'tier_read',
  'tier_read_hit',
  'tier_read_miss',
  'tier_direct_read',
  'tier_root_read_source',
] as const;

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
  /** Set by whoever keeps the latency histograms. */
  onRead: ((source: Source, seconds: number) => void) | undefined;

  recordRead(source: Source, bytes: number, seconds: number): void {
    this.tier.tier_read.add(bytes);
    this.tier[source === 'bucket' ? 'tier_read_miss' : 'tier_read_hit'].add(bytes);
    this.bySource[source].add(bytes);
    this.onRead?.(source, seconds);
  }
}
