import { Counter, collectDefaultMetrics, Gauge, type Metric, Registry } from 'prom-client';
import type { TierStatus } from '../agent/cache/tier-status.ts';
import { TIER_COUNTERS } from '../agent/read/stats.ts';
import type { Context } from './context.ts';
import { LATENCY_BOUNDS, type Latencies } from './measurements.ts';

type Labels = Record<string, string | number>;
type Sample<Value = number> = readonly [Labels, Value];

/** Given from the start, since `rate` misses the first event of a series that appears with it. */
const USUAL_STATUSES = [0, 200, 206, 403, 404, 429, 500, 503];
const PEER_STATES = ['self', 'idle', 'up', 'down', 'slow', 'refused'] as const;

/** Every value is read from the agent's own totals at the scrape, so the read path never calls prom-client. */
export function createRegistry({ stats, measurements, tiers, cache, cluster, origin, mounts }: Context): Registry {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });

  function add(name: string, help: string, labelNames: string[], samples: () => Sample[]): void {
    const Kind = name.endsWith('_total') ? Counter : Gauge;
    const metric = new Kind({ name: `efc_${name}`, help, labelNames, registers: [registry] });
    const collect = (): void => {
      metric.reset();
      for (const [labels, value] of samples()) metric.inc(labels, value);
    };
    Object.assign(metric, { collect });
  }
  const single = (name: string, help: string, value: () => number): void => add(name, help, [], () => [[{}, value()]]);
  const perTier = (name: string, help: string, value: (tier: TierStatus) => number): void =>
    add(name, help, ['tier', 'path'], () => tiers().map((tier) => [{ tier: tier.kind, path: tier.path }, value(tier)]));
  const sources = Object.entries(stats.bySource);
  const operations = Object.entries(measurements.bucket);

  for (const name of TIER_COUNTERS) {
    single(`${name}_total`, `The ${name} counter, never cleared.`, () => stats.tier[name].count);
    single(`${name}_bytes_total`, `The ${name}_bytes counter, never cleared.`, () => stats.tier[name].bytes);
  }
  add('reads_total', 'Reads, by source.', ['source'], () => sources.map(([source, { count }]) => [{ source }, count]));
  add('read_bytes_total', 'Bytes read, by source.', ['source'], () =>
    sources.map(([source, { bytes }]) => [{ source }, bytes]),
  );
  add('failed_operations_total', 'File operations that got an error.', ['errno'], () =>
    Object.entries(stats.failures).map(([errno, count]) => [{ errno }, count]),
  );
  single('passthrough_opens_total', 'Opens handed to the kernel.', () => stats.passthroughOpens.count);
  single('passthrough_open_bytes_total', 'Sizes of the files so opened.', () => stats.passthroughOpens.bytes);
  const readLatencies = Object.entries(measurements.reads).map(
    ([source, each]): Sample<Latencies> => [{ source }, each],
  );
  registry.registerMetric(histogram('read_duration_seconds', 'Time to answer a read.', readLatencies));

  add('bucket_requests_total', 'Requests to the bucket. Status 0 is no reply.', ['operation', 'status'], () =>
    operations.flatMap(([operation, { byStatus }]) =>
      [...new Set([...USUAL_STATUSES, ...byStatus.keys()])].map(
        (status): Sample => [{ operation, status }, byStatus.get(status) ?? 0],
      ),
    ),
  );
  single('bucket_received_bytes_total', 'Object bytes from the bucket.', () => measurements.bucket.get.bytes);
  single('bucket_reader_bytes_total', "Bytes fetched for this node's readers.", () => stats.bytesFetchedForReaders);
  const bucketLatencies = operations.map(([operation, { latencies }]): Sample<Latencies> => [{ operation }, latencies]);
  registry.registerMetric(histogram('bucket_request_duration_seconds', 'Time of a whole request.', bucketLatencies));
  add('credentials_expiry_timestamp_seconds', 'When temporary credentials expire.', ['kind'], () => {
    const { credentials, credentialsExpireMs } = origin.status();
    return credentialsExpireMs === undefined ? [] : [[{ kind: credentials }, credentialsExpireMs / 1000]];
  });
  single('credentials_healthy', '0 while the credential file is broken.', () =>
    Number(!origin.status().credentialsProblem),
  );

  perTier('cache_capacity_bytes', 'What a tier may hold.', (tier) => tier.capacityBytes);
  perTier('cache_room_bytes', 'What a tier can hold now.', (tier) => tier.roomBytes);
  perTier('cache_used_bytes', 'What a tier holds.', (tier) => tier.usedBytes);
  perTier('cache_objects', 'Objects with data in a tier.', (tier) => tier.objects);
  perTier('cache_evicted_blocks_total', 'Blocks evicted to make room.', (tier) => tier.evictedBlocks);
  perTier('cache_damaged_blocks_total', 'Blocks that failed their checksum.', (tier) => tier.damagedBlocks);
  perTier('cache_healthy', '0 while a tier is set aside.', (tier) => Number(!tier.isSetAside));
  single('node_capacity_bytes', 'Distinct bytes that this node can hold.', () => cache.capacity());

  // By state, since a series for each peer on each node would grow with the square of the cluster.
  add('peers', 'Members, by their state as this node sees it.', ['state'], () => {
    const byState = Object.groupBy(cluster.status().peers, (peer) => peer.state);
    return PEER_STATES.map((state) => [{ state }, byState[state]?.length ?? 0]);
  });
  single('peer_received_bytes_total', 'File bytes from peers.', () => cluster.status().bytesReceived);
  single('peer_sent_bytes_total', 'File bytes to peers.', () => cluster.status().bytesSent);
  single('rootlist_healthy', '0 while the rootlist is broken.', () => Number(!cluster.status().rootlistProblem));
  single('mounts', 'Mounts that this agent serves.', () => mounts().length);
  return registry;
}

/** prom-client's own histogram cannot take counts that were kept elsewhere, but a registry asks only for `get`. */
function histogram(shortName: string, help: string, series: readonly Sample<Latencies>[]): Metric {
  const name = `efc_${shortName}`;
  function* values(): Generator<{ metricName: string; labels: Labels; value: number }> {
    for (const [labels, { counts, seconds }] of series) {
      let value = 0;
      for (const [slot, count] of counts.entries()) {
        value += count;
        yield { metricName: `${name}_bucket`, labels: { ...labels, le: LATENCY_BOUNDS[slot] ?? '+Inf' }, value };
      }
      yield { metricName: `${name}_sum`, labels, value: seconds };
      yield { metricName: `${name}_count`, labels, value };
    }
  }
  return { name, get: () => ({ name, help, type: 'histogram', values: [...values()] }) } as unknown as Metric;
}
