import type { FoundMount } from '../agent/supervisor/client.ts';
import {
  ERROR_CODES,
  type LocalityReply,
  type Outcome,
  type TaskInfo,
  type WarmupReply,
  type WarmupResult,
} from '../management-api/replies.ts';
import { type AgentAddress, askAgent, getFromAgent, LISTING_TIMEOUT_MS, targetPathOf } from './agent-api.ts';
import { formatBytes } from './format.ts';

/** With the longest pattern, a batch still fits in one request head. */
const MAX_BATCH_URL_BYTES = 32_000;
/** Each path of a `stat` may be a call to another node, and the reply waits for them all. */
const MAX_BATCH_PATHS = 64;
/** The agent's whole history, so that a warm-up that runs for days stays in view. */
const HISTORY_SECONDS = 7 * 24 * 3600;
/** A task is out of view while the node that runs it restarts. */
const LOST_AFTER_MS = 60_000;
/** What was warmed first is evicted first, so this many whole paths in a row vouch for the later ones. */
const WITNESSES = 16;

/** One path of the command line, and what is known of its warm-up. */
export interface WarmupTarget extends FoundMount {
  readonly path: string;
  task: Omit<TaskInfo, 'IsDir' | 'Path' | 'Pattern' | 'SubmitTime'>;
  seenAt: number;
}

export function newTarget(path: string, located: FoundMount): WarmupTarget {
  const task = { Status: 'running', CompletedSize: 0, TotalSize: 0, ErrorCode: 0, ErrorMessage: '' } as const;
  return { ...located, path, task, seenAt: performance.now() };
}

function fail(target: WarmupTarget, { ErrorCode, ErrorMessage }: Outcome): void {
  target.task = { ...target.task, Status: 'failed', ErrorCode, ErrorMessage };
}

function* batchesOf(targets: readonly WarmupTarget[]): Generator<[AgentAddress, WarmupTarget[]]> {
  for (const [, group] of Map.groupBy(targets, (target) => target.apiSocket)) {
    let batch: WarmupTarget[] = [];
    let bytes = 0;
    for (const [index, target] of group.entries()) {
      batch.push(target);
      bytes += 3 * Buffer.byteLength(target.relativePath);
      if (bytes < MAX_BATCH_URL_BYTES && batch.length < MAX_BATCH_PATHS && index < group.length - 1) continue;
      yield [target, batch];
      batch = [];
      bytes = 0;
    }
  }
}

async function* resultsOf(
  route: string,
  targets: readonly WarmupTarget[],
  query: Record<string, string>,
): AsyncGenerator<[WarmupTarget, WarmupResult]> {
  for (const [mount, batch] of batchesOf(targets)) {
    const target_path = batch.map((target) => targetPathOf(target.relativePath)).join(',');
    const { Results } = await getFromAgent<WarmupReply>(mount, route, { query: { ...query, target_path } });
    for (const [index, target] of batch.entries()) yield [target, Results[index] as WarmupResult];
  }
}

export async function submit(targets: readonly WarmupTarget[], pattern: string): Promise<void> {
  for await (const [target, result] of resultsOf('warmup/load', targets, { pattern })) {
    target.seenAt = performance.now();
    if (result.ErrorCode !== ERROR_CODES.OK) fail(target, result);
  }
}

export async function refresh(targets: readonly WarmupTarget[], pattern: string): Promise<void> {
  for await (const [target, result] of resultsOf('warmup/stat', targets, { preceding_time: `${HISTORY_SECONDS}` })) {
    const task = result.TaskInfos?.find((task) => task.Pattern === pattern);
    if (task) {
      target.task = task;
      target.seenAt = performance.now();
    } else if (performance.now() - target.seenAt > LOST_AFTER_MS) {
      const ErrorMessage = "The cluster no longer reports the task. Run 'efc-cli doctor', then warm the path again.";
      fail(target, { ErrorCode: ERROR_CODES.UNAVAILABLE, ErrorMessage });
    }
  }
}

/** Each path is a task of its own, so one may have completed and then been evicted by the others. */
export async function failEvicted(targets: readonly WarmupTarget[]): Promise<void> {
  const completed = targets.filter(({ task }) => task.Status === 'completed' && task.TotalSize > 0);
  completed.sort((a, b) => a.seenAt - b.seenAt);
  for (const ofMount of Map.groupBy(completed, ({ apiSocket }) => apiSocket).values()) await checkInTurn(ofMount);
}

async function checkInTurn(targets: readonly WarmupTarget[]): Promise<void> {
  let whole = 0;
  for (const target of targets) {
    const lost = await lostBytes(target);
    if (lost > 0) {
      whole = 0;
      const cause = `${formatBytes(lost)} of it is no longer cached, probably since the paths do not fit together.`;
      const ErrorMessage = `${cause} Warm fewer, raise the capacities or add nodes.`;
      target.task = { ...target.task, CompletedSize: target.task.TotalSize - lost };
      fail(target, { ErrorCode: ERROR_CODES.NO_ROOM, ErrorMessage });
    } else if (++whole === WITNESSES) return;
  }
}

/** 0 after a refusal or with a silent node, since those show nothing. */
async function lostBytes(target: WarmupTarget): Promise<number> {
  const query = { target_path: targetPathOf(target.relativePath) };
  const found = await askAgent<LocalityReply>(target, 'locality', { query, timeoutMs: LISTING_TIMEOUT_MS });
  if (!('nodes' in found) || found.nodes.some(({ problem }) => problem !== undefined)) return 0;
  return Math.max(0, Math.min(target.task.TotalSize, found.total_bytes) - found.cached_bytes);
}
