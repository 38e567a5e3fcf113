import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import type { Logger } from 'pino';
import { EfcError } from '../errors.ts';
import type { Origin } from '../origin/origin.ts';
import type { Cluster } from '../peers/cluster.ts';
import { failureOf } from './failure.ts';
import { type FileSet, findFiles } from './file-set.ts';
import { coversPath, type Target } from './paths.ts';
import { compilePattern } from './pattern.ts';
import type { Task } from './task.ts';
import type { TaskBoard } from './task-board.ts';
import type { TaskStore } from './task-store.ts';
import { type Progress, warmSet } from './warm-set.ts';

/** One task can fill every link. A few more keep a small one from waiting behind a large one. The rest queue. */
const MAX_ACTIVE = 8;
/** All are reported in every heartbeat. */
const MAX_RUNNING = 1000;
/** How long `load` waits to learn whether the path is a directory, so that the first `stat` has it right. */
const FIND_WAIT_MS = 1000;

interface Run extends Progress {
  task: Task;
  readonly stop: AbortController;
}

interface Parts {
  readonly cluster: Cluster;
  readonly origin: Origin;
  readonly store: TaskStore;
  readonly board: TaskBoard;
  readonly log: Logger;
}

/** Runs the tasks that this node took. */
export class TaskRunner {
  readonly #parts: Parts;
  readonly #runs = new Map<string, Run>();
  /** Ends that some keeper has not heard of yet. */
  readonly #unsent = new Set<Task>();
  readonly #queue: (() => void)[] = [];
  #active = 0;
  #lastSubmitMicros = 0;

  constructor(parts: Parts) {
    this.#parts = parts;
    parts.store.onEnd = ({ id }: Task): void => this.#runs.get(id)?.stop.abort();
  }

  async load({ path, isRoot }: Target, pattern: string): Promise<void> {
    const { cluster, store, board } = this.#parts;
    await compilePattern(pattern);
    if (this.#runs.size >= MAX_RUNNING) {
      throw new EfcError('UNAVAILABLE', `This node runs ${MAX_RUNNING} warm-ups. Wait, or load their directory.`);
    }
    this.#lastSubmitMicros = Math.max(this.#lastSubmitMicros + 1, Date.now() * 1000);
    const task: Task = {
      id: randomUUID(),
      path,
      pattern,
      isDir: isRoot,
      node: cluster.self,
      submitMicros: this.#lastSubmitMicros,
      reportedMs: Date.now(),
      state: 'running',
      totalBytes: 0,
      cachedBytes: 0,
      message: '',
    };
    if ((await board.claim(task)).id !== task.id) return;
    store.adopt(task);
    const { run, found } = this.start(task);
    await Promise.race([found, setTimeout(FIND_WAIT_MS, undefined, { ref: false })]);
    await board.publish([snapshot(run)]);
  }

  /** Starts a new task, or carries on with an interrupted one. `found` settles once its path has been looked up. */
  start(task: Task): { run: Run; found: Promise<unknown> } {
    const run: Run = { task, stop: new AbortController(), totals: { files: 0, totalBytes: 0, cachedBytes: 0 } };
    this.#runs.set(task.id, run);
    if (this.#parts.store.get(task.id)?.state !== 'running') run.stop.abort();
    const finding = this.#find(run);
    void this.#run(run, finding);
    return { run, found: Promise.allSettled([finding]) };
  }

  /** Tells the keepers that this node lives and how far it is. Their answers bring any cancel. */
  async heartbeat(): Promise<void> {
    const ends = [...this.#unsent];
    const tasks = [...this.#runs.values()].map(snapshot).concat(ends);
    if (tasks.length > 0 && (await this.#parts.board.publish(tasks))) for (const end of ends) this.#unsent.delete(end);
  }

  /** Fails the tasks that lie under none of these prefixes. A new load would otherwise join one that nobody runs. */
  async failOutside(prefixes: readonly string[]): Promise<void> {
    const message = `Node ${this.#parts.cluster.self}, which ran the task, has unmounted the path. Load it again.`;
    const end = { state: 'failed', code: 'UNAVAILABLE', message, endedMs: Date.now() } as const;
    const runs = [...this.#runs.values()].filter(({ task }) => !coversPath(prefixes, task.path));
    if (runs.length > 0) await this.#parts.board.publish(runs.map((run) => ({ ...snapshot(run), ...end })));
  }

  /** Leaves the tasks on record as running, for the next serving process. */
  stop(): void {
    for (const run of this.#runs.values()) run.stop.abort();
  }

  async #find(run: Run): Promise<FileSet> {
    const { path, isDir, pattern } = run.task;
    const wanted = await compilePattern(pattern);
    const set = await findFiles(this.#parts.origin, { path, isRoot: isDir }, wanted, run.stop.signal);
    run.task = { ...run.task, isDir: set.isDir };
    return set;
  }

  async #run(run: Run, finding: Promise<FileSet>): Promise<void> {
    const { cluster, board, log } = this.#parts;
    const { signal } = run.stop;
    let outcome: Pick<Task, 'state' | 'code' | 'message'>;
    try {
      const set = await finding;
      await this.#inTurn(() => warmSet(set, cluster, run, signal));
      const unmatched = run.totals.files === 0 && run.task.pattern !== '';
      outcome = { state: 'completed', message: unmatched ? 'No file matches the pattern.' : '' };
    } catch (error) {
      outcome = { state: 'failed', ...failureOf(error) };
    }
    this.#runs.delete(run.task.id);
    if (signal.aborted) return;
    const ended = { ...snapshot(run), ...outcome, endedMs: Date.now() };
    log[outcome.state === 'failed' ? 'warn' : 'info']({ task: ended }, `A warm-up has ${outcome.state}`);
    if (!(await board.publish([ended])) && this.#unsent.size < MAX_RUNNING) this.#unsent.add(ended);
  }

  async #inTurn(work: () => Promise<void>): Promise<void> {
    if (this.#active < MAX_ACTIVE) this.#active++;
    else await new Promise<void>((resolve) => this.#queue.push(resolve));
    try {
      await work();
    } finally {
      const next = this.#queue.shift();
      if (next) next();
      else this.#active--;
    }
  }
}

function snapshot(run: Run): Task {
  const { totalBytes, cachedBytes } = run.totals;
  run.task = { ...run.task, totalBytes, cachedBytes, reportedMs: Math.max(run.task.reportedMs + 1, Date.now()) };
  return run.task;
}
