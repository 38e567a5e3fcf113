import { readFileSync } from 'node:fs';
import { findPackageJSON } from 'node:module';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import { OPTION_NAMES, OPTION_TABLE } from '../agent/options/table.ts';
import { sum } from '../agent/warmup/stripes.ts';
import type { Context } from './context.ts';
import type { StatusReply } from './replies.ts';

const { version } = JSON.parse(readFileSync(findPackageJSON(import.meta.url) ?? '', 'utf8'));

export function statusOf(context: Context, mount: Mount): StatusReply {
  const config = context.config();
  const origin = context.origin.status();
  const cluster = context.cluster.status();
  const served = mount.status();
  const operations = Object.values(context.measurements.bucket);
  const options = OPTION_NAMES.map((name) => {
    const owner = OPTION_TABLE[name].scope === 'mount' ? mount.config : config;
    return [name, owner.options[name] ?? null];
  });
  const failure = context.stats.lastFailure;
  const expiresMs = origin.credentialsExpireMs;
  return {
    version,
    pid: process.pid,
    supervisor_pid: config.supervisorPid,
    uptime_seconds: Math.round(process.uptime()),
    memory_bytes: process.memoryUsage.rss(),
    memory_problem: context.memoryProblem(),
    log_file: config.logFile,
    mount_point: mount.config.mountPoint,
    prefix: mount.config.prefix,
    mount_points: context.mounts().map((each) => each.config.mountPoint),
    options: Object.fromEntries(options),
    bucket: {
      name: origin.bucket,
      endpoint: origin.endpoint,
      requests: sum(operations.map(({ requests }) => requests)),
      bytes_received: context.measurements.bucket.get.bytes,
      bytes_for_readers: context.stats.bytesFetchedForReaders,
    },
    credentials: {
      kind: origin.credentials,
      expires_at: expiresMs === undefined ? undefined : new Date(expiresMs).toISOString(),
      problem: origin.credentialsProblem,
    },
    fast_paths: {
      passthrough: served.passthrough,
      passthrough_problem: served.passthroughProblem,
      worker_threads: context.workerThreads,
    },
    inodes: served.inodes,
    tiers: context.tiers().map((tier) => ({
      kind: tier.kind,
      path: tier.path,
      capacity_bytes: tier.capacityBytes,
      room_bytes: tier.roomBytes,
      used_bytes: tier.usedBytes,
      objects: tier.objects,
      evicted_blocks: tier.evictedBlocks,
      damaged_blocks: tier.damagedBlocks,
      set_aside: tier.isSetAside,
      problem: tier.problem,
    })),
    peers: cluster.peers.map(({ id, address, zone, weight, state, problem, rootlistDiffers }) => ({
      id,
      address,
      zone,
      weight,
      state,
      problem,
      rootlist_differs: rootlistDiffers,
    })),
    cluster: {
      self: context.cluster.self,
      admission: cluster.admission,
      rootlist_problem: cluster.rootlistProblem,
      bytes_received: cluster.bytesReceived,
      bytes_sent: cluster.bytesSent,
    },
    reads: { ...context.stats.bySource, passthrough: context.stats.passthroughOpens },
    last_failure: failure && { at: new Date(failure.atMs).toISOString(), errno: failure.errno, cause: failure.cause },
    port_problem: context.portProblem(),
  };
}
