import { setTimeout as sleep } from 'node:timers/promises';
import { exitCodeOf } from '../agent-api.ts';
import { CommandError, EXIT } from '../exit.ts';
import { formatBytes, formatDuration } from '../format.ts';
import { locate } from '../locate.ts';
import { printJson, printLine, printProblem } from '../output.ts';
import { Progress } from '../progress.ts';
import { failEvicted, newTarget, refresh, submit, type WarmupTarget } from '../warmup-batch.ts';
import type { PathFlags } from './cached-data.ts';

/** Each path is a task of its own, and the cluster's history holds 10,000. */
const MAX_PATHS = 1000;
/** Polls start quickly, for small files, and then slow down, because each one may ask other nodes. */
const FIRST_POLL_MS = 50;
const SLOWEST_POLL_MS = 500;

function sum(targets: readonly WarmupTarget[], size: 'CompletedSize' | 'TotalSize'): number {
  return targets.reduce((total, { task }) => total + task[size], 0);
}

async function targetsOf(paths: readonly string[], mountPoint: string | undefined): Promise<WarmupTarget[]> {
  if (paths.length > MAX_PATHS) {
    throw new CommandError(EXIT.USAGE, `more than ${MAX_PATHS} paths. Name their directory, and use --pattern.`);
  }
  const targets = new Map<string, WarmupTarget>();
  for (const path of paths) {
    const located = await locate(path, mountPoint);
    targets.set(`${located.apiSocket}\0${located.relativePath}`, newTarget(path, located));
  }
  return [...targets.values()];
}

async function waitFor(targets: readonly WarmupTarget[], pattern: string): Promise<void> {
  const progress = new Progress();
  // Others may be waiting for the same task, so an interrupt leaves it running.
  process.once('SIGINT', () => {
    progress.stop();
    printProblem('the warm-up goes on. To stop it: efc-cli -m MOUNT_POINT -r warmup/cancel --path PATH');
    process.kill(process.pid, 'SIGINT');
  });
  const running = (): WarmupTarget[] => targets.filter(({ task }) => task.Status === 'running');
  try {
    for (let pause = FIRST_POLL_MS; running().length > 0; pause = Math.min(2 * pause, SLOWEST_POLL_MS)) {
      await sleep(pause);
      await refresh(running(), pattern);
      progress.update(sum(targets, 'CompletedSize'), sum(targets, 'TotalSize'));
    }
  } finally {
    progress.stop();
  }
}

function printResults(targets: readonly WarmupTarget[], seconds: number): void {
  const completed = targets.filter(({ task }) => task.Status === 'completed');
  if (completed.length === 0) return;
  for (const { path, task } of completed) printLine(`${path}: completed, ${formatBytes(task.TotalSize)}`);
  const bytes = sum(completed, 'CompletedSize');
  printLine(`Warmed ${formatBytes(bytes)} in ${formatDuration(seconds)} (${formatBytes(bytes / seconds)}/s)`);
}

export async function warmup(
  paths: readonly string[],
  flags: PathFlags & { readonly pattern?: string },
): Promise<void> {
  const { pattern = '' } = flags;
  const targets = await targetsOf(paths, flags.mount);
  const startedAt = performance.now();
  await submit(targets, pattern);
  await waitFor(targets, pattern);
  const seconds = (performance.now() - startedAt) / 1000;
  if (targets.length > 1) await failEvicted(targets);

  if (flags.json) printJson(targets.map(({ path, task }) => ({ ...task, Path: path, Pattern: pattern })));
  else printResults(targets, seconds);
  for (const { path, task } of targets) {
    if (task.Status === 'completed') {
      if (pattern !== '' && task.TotalSize === 0) printProblem(`warning: the pattern matched no data in ${path}.`);
      continue;
    }
    printProblem(task.Status === 'canceled' ? `${path}: the warm-up was canceled.` : `${path}: ${task.ErrorMessage}`);
    process.exitCode ??= exitCodeOf(task) || EXIT.FAILED;
  }
}
