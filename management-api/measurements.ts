import type { BucketRequest } from '../agent/origin/origin.ts';
import type { Source } from '../agent/read/stats.ts';

/** Upper bounds in seconds, from a memory hit to a read that used all its retries. */
export const LATENCY_BOUNDS: readonly number[] = [
  0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30,
];

/** Plain counts, so that a read allocates nothing and prom-client is not loaded before the first scrape. */
export class Latencies {
  /** One more than the bounds, for what exceeds them all. */
  readonly counts = new Float64Array(LATENCY_BOUNDS.length + 1);
  seconds = 0;

  add(seconds: number): void {
    let slot = 0;
    while (seconds > (LATENCY_BOUNDS[slot] ?? Number.POSITIVE_INFINITY)) slot++;
    this.counts[slot] = (this.counts[slot] ?? 0) + 1;
    this.seconds += seconds;
  }
}

class OperationTotals {
  readonly latencies = new Latencies();
  readonly byStatus = new Map<number, number>();
  requests = 0;
  bytes = 0;
}

/** What only the management routes keep count of. */
export class Measurements {
  readonly reads: Record<Source, Latencies> = {
    memory: new Latencies(),
    disk: new Latencies(),
    peer: new Latencies(),
    bucket: new Latencies(),
  };
  readonly bucket: Record<BucketRequest['operation'], OperationTotals> = {
    get: new OperationTotals(),
    head: new OperationTotals(),
    list: new OperationTotals(),
    stat: new OperationTotals(),
  };

  recordBucketRequest({ operation, status, bytes, seconds }: BucketRequest): void {
    const totals = this.bucket[operation];
    totals.requests++;
    totals.bytes += bytes;
    totals.latencies.add(seconds);
    totals.byStatus.set(status, (totals.byStatus.get(status) ?? 0) + 1);
  }
}
