import type { Cluster } from '../peers/cluster.ts';
import { answer } from './calls.ts';
import { coversPath, outsideMounts } from './paths.ts';
import { inMessages, type Report, type Task } from './task.ts';
import type { TaskStore } from './task-store.ts';

/** What the status page has room for. */
const LATEST_TASKS = 50;

/** Answers for the tasks that this node keeps. */
export function serveTasks(cluster: Cluster, store: TaskStore): void {
  const oneMessage = (tasks: readonly Task[]): Report[] =>
    inMessages(tasks.map((task) => store.report(task))).next().value ?? [];

  answer(cluster, 'claimTask', (task, { prefixes }) => {
    if (!coversPath(prefixes, task.path)) throw outsideMounts();
    return claim(store, task);
  });

  answer(cluster, 'putTasks', (reports, { prefixes }) => {
    const allowed = ({ id, path }: Task): boolean =>
      coversPath(prefixes, path) && (store.get(id)?.path ?? path) === path;
    if (!reports.every(({ task }) => allowed(task))) throw outsideMounts();
    store.merge(reports);
    const known = reports.flatMap(({ task }) => (task.state === 'running' ? (store.get(task.id) ?? []) : []));
    return oneMessage(known.filter(({ state }) => state !== 'running'));
  });

  answer(cluster, 'tasksOf', ({ path, sinceMicros }, { prefixes }) => {
    if (!coversPath(prefixes, path)) throw outsideMounts();
    return oneMessage(tasksOf(store, path, sinceMicros));
  });

  answer(cluster, 'latestTasks', (_, { prefixes }) => oneMessage(latestTasks(store, prefixes)));
}

/** Nothing here waits, so of two loads that race, the second finds the first. */
export function claim(store: TaskStore, task: Task): Report {
  const [twin] = store.find(
    (other) =>
      other.state === 'running' &&
      other.path === task.path &&
      other.pattern === task.pattern &&
      !store.isOverdue(other),
  );
  if (!twin) store.merge([{ task, silentMs: 0 }]);
  return store.report(twin ?? task);
}

/** Those submitted since the time, and any that still runs. */
export function tasksOf(store: TaskStore, path: string, sinceMicros: number): Task[] {
  return store.find((task) => task.path === path && (task.submitMicros >= sinceMicros || task.state === 'running'));
}

export function latestTasks(store: TaskStore, prefixes: readonly string[]): Task[] {
  return store
    .find(({ path }) => coversPath(prefixes, path))
    .sort((a, b) => Number(b.state === 'running') - Number(a.state === 'running'))
    .slice(0, LATEST_TASKS);
}
