import { messageOf } from '../../agent/errors.ts';
import { USER_ID } from '../../agent/supervisor/runtime-dir.ts';
import type { PeerSummary, StatusReply, TierSummary } from '../../management-api/replies.ts';
import { type AgentAddress, getFromAgent } from '../agent-api.ts';
import { CommandError, EXIT } from '../exit.ts';
import { formatBytes, formatCount, formatDuration, formatShare } from '../format.ts';
import { locate, ownMountPoints } from '../locate.ts';
import { printJson, printLine, printTable } from '../output.ts';

/** The route waits for nothing, so silence means a hung process. */
const STATUS_TIMEOUT_MS = 15_000;
/** A screenful. `--json` has them all. */
const MAX_PEER_ROWS = 20;

type Row = [label: string, text: string];

export function fetchStatus(mount: AgentAddress): Promise<StatusReply> {
  return getFromAgent<StatusReply>(mount, 'status', { timeoutMs: STATUS_TIMEOUT_MS });
}

function withProblem(text: string, problem: string | undefined): string {
  return problem === undefined ? text : `${text}: ${problem}`;
}

function tierRow({ kind, path, used_bytes: used, capacity_bytes: capacity, objects, problem }: TierSummary): Row {
  const fill = `${formatBytes(used)} of ${formatBytes(capacity)} (${formatShare(used, capacity)})`;
  const text = `${fill}, ${formatCount(objects, 'object')}${kind === 'disk' ? `, in ${path}` : ''}`;
  return [kind === 'disk' ? 'Disk tier' : 'Memory tier', withProblem(text, problem)];
}

function peerText({ address, state, zone, rootlist_differs, problem }: PeerSummary): string {
  const notes = [
    state === 'self' ? 'this node' : state,
    zone && `zone ${zone}`,
    rootlist_differs && 'its rootlist differs',
  ];
  return withProblem(`${address} ${notes.filter(Boolean).join(', ')}`, problem);
}

function clusterRows({ peers, cluster }: StatusReply): Row[] {
  if (cluster.admission === 'none') return [['Cluster', 'none; this node works alone']];
  const traffic = `${formatBytes(cluster.bytes_received)} received, ${formatBytes(cluster.bytes_sent)} sent`;
  const isTroubled = (peer: PeerSummary): number => Number(peer.problem !== undefined || peer.rootlist_differs);
  const shown = peers.toSorted((a, b) => isTroubled(b) - isTroubled(a)).slice(0, MAX_PEER_ROWS);
  const rows: Row[] = [['Cluster', `${formatCount(peers.length, 'node')}, ${traffic}`]];
  for (const peer of shown) rows.push(['', peerText(peer)]);
  if (peers.length > shown.length) rows.push(['', `and ${peers.length - shown.length} more; see --json`]);
  if (cluster.rootlist_problem) rows.push(['Rootlist', cluster.rootlist_problem]);
  return rows;
}

function rowsOf(status: StatusReply): Row[] {
  const { bucket, credentials, fast_paths: fast, reads, options } = status;
  const expiry = credentials.expires_at ? `, until ${credentials.expires_at}` : '';
  const sources = (['memory', 'disk', 'peer', 'bucket'] as const).map((s) => `${s} ${formatBytes(reads[s].bytes)}`);
  const passthrough = fast.passthrough ? `on, ${formatCount(reads.passthrough.count, 'open')}` : 'off';
  const port = options.g_server_Port ? `${options.server_addr} port ${options.g_server_Port}` : 'off';
  const processes = `pid ${status.pid}, supervisor ${status.supervisor_pid}`;
  const tiers: Row[] = status.tiers.length > 0 ? status.tiers.map(tierRow) : [['Tiers', 'none']];
  const { last_failure: failure } = status;
  const failures: Row[] = failure ? [['Last failure', `${failure.errno} at ${failure.at}: ${failure.cause}`]] : [];
  return [
    ['Mount', status.mount_points.length > 1 ? `${status.mount_point} (its agent is shared)` : status.mount_point],
    ['Bucket', `${bucket.name}/${status.prefix} at ${bucket.endpoint}`],
    ['', `${formatCount(bucket.requests, 'request')}, ${formatBytes(bucket.bytes_received)} received`],
    ['Credentials', withProblem(`${credentials.kind}${expiry}`, credentials.problem)],
    ['Agent', `version ${status.version}, up ${formatDuration(status.uptime_seconds)}, ${processes}`],
    ...tiers,
    ...(status.memory_problem ? [['Memory', status.memory_problem] satisfies Row] : []),
    ['Read from', sources.join(', ')],
    ...failures,
    ['Passthrough', withProblem(passthrough, fast.passthrough_problem)],
    ...clusterRows(status),
    ['Management', withProblem(port, status.port_problem)],
    ['Log', status.log_file],
  ];
}

export async function status(path: string | undefined, flags: { readonly json?: boolean }): Promise<void> {
  if (path !== undefined) {
    const reply = await fetchStatus(await locate(path));
    return flags.json ? printJson(reply) : printTable(rowsOf(reply));
  }
  const outcomes = await Promise.allSettled(ownMountPoints().map((dir) => locate(dir).then(fetchStatus)));
  const replies = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  if (flags.json) printJson(replies);
  else {
    for (const [index, reply] of replies.entries()) {
      if (index > 0) printLine('');
      printTable(rowsOf(reply));
    }
  }
  const problems = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [messageOf(outcome.reason)] : []));
  const cure = USER_ID === 0 ? "For another user's, run this as that user." : "For root's, use sudo.";
  if (outcomes.length === 0) problems.push(`this user has no mounts. ${cure}`);
  if (problems.length > 0) throw new CommandError(EXIT.NO_AGENT, problems.join(' Also, '));
}
