import { newestFirst, type Report, supersedes, type Task } from './task.ts';
import type { TaskFile } from './task-file.ts';

/** EFC's limits. */
const MAX_ENDED = 10_000;
const KEEP_MS = 7 * 24 * 3600_000;
/** Outlasts a restart of the serving process, and a few reports that a dead keeper has held up. */
export const LOST_AFTER_MS = 20_000;

interface Entry {
  readonly task: Task;
  readonly own: boolean;
  readonly heardAt: number;
}

/** The tasks that this node knows: its own, those it keeps for the cluster, and those it has asked about. */
export class TaskStore {
  onEnd: ((task: Task) => void) | undefined;
  readonly #entries = new Map<string, Entry>();
  readonly #file: TaskFile;

  constructor(file: TaskFile) {
    this.#file = file;
  }

  /** Returns this node's own tasks that were interrupted. */
  async load(): Promise<Task[]> {
    const saved = await this.#file.read();
    for (const entry of saved) this.#entries.set(entry.task.id, { ...entry, heardAt: performance.now() });
    this.prune();
    return saved.filter(({ task, own }) => own && task.state === 'running').map(({ task }) => task);
  }

  get(id: string): Task | undefined {
    return this.#entries.get(id)?.task;
  }

  /** Newest first. */
  find(matches: (task: Task) => boolean): Task[] {
    const found: Task[] = [];
    for (const { task } of this.#entries.values()) if (matches(task) && !isExpired(task)) found.push(task);
    return found.sort(newestFirst);
  }

  report(task: Task): Report {
    const heardAt = this.#entries.get(task.id)?.heardAt;
    return { task, silentMs: heardAt === undefined ? 0 : Math.round(performance.now() - heardAt) };
  }

  isOverdue(task: Task): boolean {
    return task.state === 'running' && !this.#entries.get(task.id)?.own && this.report(task).silentMs > LOST_AFTER_MS;
  }

  /** Records that this node runs the task. */
  adopt(task: Task): void {
    this.#set({ task: this.get(task.id) ?? task, own: true, heardAt: performance.now() }, true);
  }

  /** Takes the copies that are newer than those known. */
  merge(reports: readonly Report[]): void {
    let anyEnded = false;
    for (const { task, silentMs } of reports) {
      const known = this.#entries.get(task.id);
      if (known && !supersedes(task, known.task)) continue;
      // Progress alone is not saved: a task that carries on counts it afresh.
      const changed = known?.task.state !== task.state;
      this.#set({ task, own: known?.own ?? false, heardAt: performance.now() - silentMs }, changed);
      if (!changed || task.state === 'running') continue;
      anyEnded = true;
      this.onEnd?.(task);
    }
    if (anyEnded && this.#entries.size > MAX_ENDED) this.prune();
  }

  prune(): void {
    const over = [...this.#entries.values()]
      .map(({ task }) => task)
      .filter((task) => task.state !== 'running' || this.isOverdue(task))
      .sort((a, b) => lastActiveMs(b) - lastActiveMs(a));
    for (const [index, task] of over.entries()) {
      if (index < MAX_ENDED && Date.now() - lastActiveMs(task) <= KEEP_MS) continue;
      this.#entries.delete(task.id);
      this.#file.remove(task.id);
    }
  }

  flushed(): Promise<void> {
    return this.#file.flushed();
  }

  #set(entry: Entry, save: boolean): void {
    this.#entries.set(entry.task.id, entry);
    if (save) this.#file.write({ task: entry.task, own: entry.own });
  }
}

function lastActiveMs(task: Task): number {
  return task.endedMs ?? task.reportedMs;
}

function isExpired({ endedMs }: Task): boolean {
  return endedMs !== undefined && Date.now() - endedMs > KEEP_MS;
}
