// Runs in the browser.
import type { PeersCheckReply, StatusReply, TaskInfo } from '../replies.ts';
import { badge, type Child, element, formatBytes, meter, note, type PageElement, show, table } from './dom.ts';

export function showSummary(status: StatusReply): void {
  const { reads, bucket, credentials, cluster } = status;
  // A peer with no id is not in this node's rootlist.
  const peers = status.peers.filter(({ id }) => id !== '');
  const read = Object.values(reads).reduce((sum, { bytes }) => sum + bytes, 0);
  // What was fetched ahead is read from a cache, but saved the bucket nothing.
  const saved = Math.max(0, read - Math.max(reads.bucket.bytes, bucket.bytes_for_readers));
  const troubled = peers.filter(({ state }) => ['down', 'slow', 'refused'].includes(state)).length;
  const nodes = Math.max(1, peers.length);
  const tile = (title: string, value: string, detail: string): PageElement =>
    element('section', {}, element('h2', {}, title), note(value, 'figure'), note(detail, 'faint'));

  show('mount', `${bucket.name}/${status.prefix} on ${status.mount_point}`);
  show(
    'summary',
    tile(
      'Bucket bytes saved',
      formatBytes(saved),
      'read here, less what was fetched. A passthrough open counts as its whole file.',
    ),
    tile('Hit rate', read > 0 ? `${((100 * saved) / read).toFixed(1)}%` : '–', `of ${formatBytes(read)} read here`),
    tile('From the bucket', formatBytes(bucket.bytes_received), `${bucket.requests} requests by this node`),
    tile('Nodes', `${nodes - troubled} of ${nodes}`, troubled > 0 ? `${troubled} in trouble` : 'none in trouble'),
  );
  const expired = credentials.expires_at !== undefined && Date.parse(credentials.expires_at) < Date.now();
  const failure = status.last_failure;
  const failedLately = failure !== undefined && Date.now() - Date.parse(failure.at) < 600_000;
  const problems = [
    failedLately
      ? `A file operation got ${failure.errno} at ${new Date(failure.at).toLocaleTimeString()}: ${failure.cause}`
      : '',
    cluster.rootlist_problem,
    credentials.problem,
    expired ? 'The credentials have expired.' : '',
    status.memory_problem,
  ];
  show('alerts', ...problems.map((problem) => note(problem, 'alert')));

  const facts = [
    `efc-agent ${status.version}`,
    `process ${status.pid}, up ${Math.floor(status.uptime_seconds / 60)} min`,
    `passthrough ${status.fast_paths.passthrough ? 'on' : 'off'}`,
    ...(credentials.expires_at ? [`credentials expire ${new Date(credentials.expires_at).toLocaleString()}`] : []),
  ];
  show('facts', facts.join(' · '));
}

export function showNodes({ peers }: StatusReply, usage: PeersCheckReply['nodes']): void {
  const fine = (state: string): number => Number(['self', 'up', 'idle'].includes(state));
  const rows = peers
    .toSorted((a, b) => fine(a.state) - fine(b.state))
    .map(({ address, zone, state, problem, rootlist_differs }): Child[] => {
      const used = usage.find((node) => node.address === address && node.problem === undefined);
      const trouble = note(problem ?? (rootlist_differs ? 'Its rootlist differs.' : undefined));
      return [
        element('div', {}, element('code', {}, address), note(zone, 'faint'), trouble),
        badge(state),
        used ? meter(used.used_bytes, used.capacity_bytes, `Cache of ${address}`) : '',
      ];
    });
  show('nodes', table(['Node', 'State', 'Cache'], rows, 'This node is in no cluster.'));
}

export function showTiers({ tiers }: StatusReply): void {
  const rows = tiers.map(({ kind, path, used_bytes, capacity_bytes, objects, problem }): Child[] => [
    element('div', {}, kind, kind === 'disk' ? note(path, 'faint') : '', note(problem)),
    objects.toLocaleString(),
    meter(used_bytes, capacity_bytes, `The ${kind} tier`),
  ]);
  show('tiers', table(['Tier', 'Objects', 'Used'], rows, 'This node stores nothing.'));
}

export function showTasks(tasks: readonly TaskInfo[]): void {
  const rows = tasks.map((task): Child[] => [
    element(
      'div',
      {},
      element('code', {}, task.Path + (task.IsDir ? '/' : '')),
      note(task.Pattern && `names matching ${task.Pattern}`, 'faint'),
      note(task.ErrorMessage, task.ErrorCode === 0 ? 'faint' : 'problem'),
    ),
    new Date(task.SubmitTime / 1000).toLocaleString(),
    badge(task.Status),
    meter(task.CompletedSize, task.TotalSize, 'Progress'),
  ]);
  show(
    'tasks',
    table(['Path', 'Submitted', 'Status', 'Cached'], rows, 'None yet. Start one with efc-cli warmup PATH.'),
  );
}
