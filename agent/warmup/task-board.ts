import { EfcError } from '../errors.ts';
import type { Cluster } from '../peers/cluster.ts';
import { pace } from './pace.ts';
import { coversPath } from './paths.ts';
import { Profiles } from './profiles.ts';
import { claim, latestTasks, tasksOf } from './serve-tasks.ts';
import { inMessages, type Report, type Task } from './task.ts';
import { LOST_AFTER_MS, type TaskStore } from './task-store.ts';

/** A task's record survives the loss of two of its keepers. */
const KEEPERS = 3;
/** Bounds the search for keepers where few members have mounted the path. */
const MAX_CANDIDATES = 64;
/** How long a view of the cluster is used, so that most polls cost one round trip. */
const VIEW_MS = 2000;
/** No object has this key. Its owner gets a copy of every task, for the list of the latest. */
const INDEX_KEY = '/warmup';

/**
 * The cluster's record of tasks. A path's tasks are kept by the members that rank first for it, so any node finds
 * them with a few calls, however large the cluster, and whether or not the node that runs them can be dialled.
 */
export class TaskBoard {
  readonly #cluster: Cluster;
  readonly #store: TaskStore;
  #view: { profiles: Profiles; since: number } | undefined;

  constructor(cluster: Cluster, store: TaskStore) {
    this.#cluster = cluster;
    this.#store = store;
  }

  /** Returns the running task that stands for this load: `task`, or an earlier one of the same path and pattern. */
  async claim(task: Task): Promise<Task> {
    const [twin] = (await this.running(task.path)).filter(({ pattern }) => pattern === task.pattern);
    if (twin) return twin;
    const profiles = this.#profiles();
    for (const keeper of await this.#keepers(profiles, task.path)) {
      const winner = await profiles.ask(keeper, 'claimTask', task);
      if (!winner) continue;
      this.#store.merge([winner]);
      return winner.task;
    }
    return claim(this.#store, task).task;
  }

  async running(path: string): Promise<Task[]> {
    return (await this.tasksOf(path, Date.now() * 1000)).filter(({ state }) => state === 'running');
  }

  /** Those submitted since the time, and any that still runs. Newest first. */
  async tasksOf(path: string, sinceMicros: number): Promise<Task[]> {
    // A task that this node takes for running may have ended, so ask far enough back to hear of it.
    const oldestMicros = tasksOf(this.#store, path, sinceMicros).at(-1)?.submitMicros ?? sinceMicros;
    const request = { path, sinceMicros: Math.min(sinceMicros, oldestMicros) };
    const profiles = this.#profiles();
    const keepers = await this.#keepers(profiles, path);
    const answers = await Promise.all(keepers.map((keeper) => profiles.ask(keeper, 'tasksOf', request)));
    const reports = answers.flatMap((answer) => answer ?? []).filter(({ task }) => task.path === path);
    this.#store.merge(reports);

    // Reporting a doubtful copy makes any keeper that knows of its end say so.
    const doubtful = tasksOf(this.#store, path, sinceMicros).filter((task) => this.#store.isOverdue(task));
    await this.publish(doubtful);
    const answered = answers.some((answer) => answer !== undefined);
    const lost = doubtful.filter(({ id }) => answered && this.#store.get(id)?.state === 'running').map(asLost);
    const missedByAKeeper = reports
      .flatMap(({ task }) => (task.state === 'running' ? (this.#store.get(task.id) ?? []) : []))
      .filter(({ state }) => state !== 'running');
    await this.publish([...lost, ...missedByAKeeper]);
    return tasksOf(this.#store, path, sinceMicros);
  }

  /** Where no keeper answers, finding no task shows nothing. */
  async requireKeepers(path: string): Promise<void> {
    if ((await this.#keepers(this.#profiles(), path)).length > 0) return;
    throw new EfcError('UNAVAILABLE', "No member that mounts this path answers. Run 'efc-cli doctor'.");
  }

  /** The latest tasks under a mount's prefix, running ones first. */
  async latest(prefix: string): Promise<Task[]> {
    const profiles = this.#profiles();
    for (const index of await this.#best(profiles, INDEX_KEY, prefix.slice(0, -1), 1)) {
      this.#store.merge((await profiles.ask(index, 'latestTasks', null)) ?? []);
    }
    const overdue = latestTasks(this.#store, [prefix]).filter((task) => this.#store.isOverdue(task));
    await Promise.all(overdue.map(({ path, submitMicros }) => this.tasksOf(path, submitMicros)));
    return latestTasks(this.#store, [prefix]);
  }

  /** Tells the keepers, and only then this node, so that what one node shows all do. `false` if a keeper missed it. */
  async publish(tasks: readonly Task[]): Promise<boolean> {
    const profiles = this.#profiles();
    const reports = tasks.map((task) => (task === this.#store.get(task.id) ? this.#store.report(task) : fresh(task)));
    const parcels = new Map<string, Report[]>();
    let delivered = true;
    for (const report of reports) {
      const keepers = await this.#keepers(profiles, report.task.path);
      if (keepers.length === 0) delivered = false;
      for (const keeper of keepers) parcels.get(keeper)?.push(report) ?? parcels.set(keeper, [report]);
      await pace();
    }
    const deliver = async ([keeper, parcel]: [string, Report[]]): Promise<void> => {
      for (const message of inMessages(parcel)) {
        const ended = await profiles.ask(keeper, 'putTasks', message);
        if (ended) this.#store.merge(ended);
        else delivered = false;
      }
    };
    await Promise.all([...parcels].map(deliver));
    this.#store.merge(reports);
    await this.#store.flushed();
    return delivered;
  }

  #profiles(): Profiles {
    if (!this.#view || performance.now() - this.#view.since > VIEW_MS) {
      this.#view = { profiles: new Profiles(this.#cluster), since: performance.now() };
    }
    return this.#view.profiles;
  }

  async #keepers(profiles: Profiles, path: string): Promise<string[]> {
    const groups = [this.#best(profiles, path, path, KEEPERS), this.#best(profiles, INDEX_KEY, path, 1)];
    return [...new Set((await Promise.all(groups)).flat())];
  }

  /** The first members in the key's ranking that answer and have mounted the path. */
  async #best(profiles: Profiles, key: string, path: string, count: number): Promise<string[]> {
    const candidates = this.#cluster.rank(key, 0).slice(0, MAX_CANDIDATES);
    const chosen: string[] = [];
    while (chosen.length < count && candidates.length > 0) {
      const next = candidates.splice(0, count - chosen.length);
      const described = await Promise.all(next.map((address) => profiles.of(address)));
      chosen.push(...next.filter((_, index) => coversPath(described[index]?.prefixes ?? [], path)));
    }
    return chosen;
  }
}

function fresh(task: Task): Report {
  return { task, silentMs: 0 };
}

function asLost(task: Task): Task {
  const message = `Node ${task.node}, which ran the task, has been silent for ${LOST_AFTER_MS / 1000} s. Load it again.`;
  return { ...task, state: 'lost', endedMs: Date.now(), code: 'UNAVAILABLE', message };
}
