import type { Registry } from 'prom-client';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import { type ReadStats, TIER_COUNTERS } from '../agent/read/stats.ts';
import type { Context } from './context.ts';
import { PROCESSED } from './outcome.ts';
import { checkPeers } from './peer-check.ts';
import type { BucketCheckReply, HealthReply, Outcome, TierReply } from './replies.ts';
import { type Call, get, type Route } from './route.ts';
import { statusOf } from './status.ts';

/** The routes about this node. */
export function nodeRoutes(context: Context): Route[] {
  const { stats, mounts, origin, cluster } = context;
  // Clearing moves this zero point. The totals themselves only rise, as Prometheus needs.
  let zero: TierReply | undefined;
  let registry: Promise<Registry> | undefined;

  function clearTier(): TierReply {
    zero = tierCounters(stats, undefined);
    return tierCounters(stats, zero);
  }

  async function onEveryMount(action: (mount: Mount) => Promise<void>): Promise<Outcome> {
    await Promise.all(mounts().map(action));
    return PROCESSED;
  }

  async function checkBucket(call: Call): Promise<BucketCheckReply> {
    const start = performance.now();
    const { isEmpty } = await origin.checkAccess(call.mount().config.prefix);
    return { ...PROCESSED, seconds: (performance.now() - start) / 1000, is_empty: isEmpty };
  }

  function health({ reply }: Call): HealthReply {
    if (mounts().length > 0) return { status: 'ok' };
    reply.code(503);
    return { status: 'starting' };
  }

  async function metrics({ reply }: Call): Promise<string> {
    registry ??= import('./metrics.ts').then(({ createRegistry }) => createRegistry(context));
    reply.type((await registry).contentType);
    return (await registry).metrics();
  }

  async function page({ reply }: Call): Promise<string> {
    const { PAGE, PAGE_POLICY } = await import('./page/page.ts');
    reply.type('text/html; charset=utf-8').header('content-security-policy', PAGE_POLICY);
    return PAGE;
  }

  return [
    get('/', 'page', page),
    get('/healthz', 'public', health),
    get('/metrics', 'reads', metrics),
    get('/v1/status', 'reads', (call) => statusOf(context, call.mount())),
    get('/v1/tier', 'reads', () => tierCounters(stats, zero)),
    get('/v1/tier/clear', 'changes', clearTier),
    get('/v1/action/clear_readdir_cache', 'changes', () => onEveryMount((mount) => mount.clearListings())),
    get('/v1/action/clear_metadata_cache', 'changes', () => onEveryMount((mount) => mount.clearMetadata())),
    get('/v1/bucket/check', 'reads', checkBucket),
    get('/v1/peers/check', 'reads', () => checkPeers(cluster)),
  ];
}

function tierCounters(stats: ReadStats, zero: TierReply | undefined): TierReply {
  const entries = TIER_COUNTERS.flatMap((name) => [
    [name, stats.tier[name].count - (zero?.[name] ?? 0)],
    [`${name}_bytes`, stats.tier[name].bytes - (zero?.[`${name}_bytes`] ?? 0)],
  ]);
  return Object.fromEntries(entries);
}
