import { setMaxListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import type { Logger } from 'pino';
import { EfcError } from '../errors.ts';
import type { Origin } from '../origin/origin.ts';
import { type FileSet, findFiles } from './file-set.ts';
import { type Eviction, evict, type Locality, locate } from './holdings.ts';
import { contentsOf, coversPath, type Target } from './paths.ts';
import { type Holder, serveShare } from './serve-share.ts';
import { serveTasks } from './serve-tasks.ts';
import type { Task } from './task.ts';
import { TaskBoard } from './task-board.ts';
import { TaskFile } from './task-file.ts';
import { TaskRunner } from './task-runner.ts';
import { LOST_AFTER_MS, TaskStore } from './task-store.ts';

/** How late progress and a cancel can be. */
const HEARTBEAT_MS = 500;
const UPKEEP_MS = 3000;
/** After the rootlist changes, tasks go to their new keepers at once, and again when new nodes have had time to start. */
const SECOND_HANDOVER_MS = 60_000;
const MOUNT_POLL_MS = 100;

export interface Warmup {
  /** Returns once every node can see the task. A load that already runs is not started again. */
  load(target: Target, pattern: string): Promise<void>;
  /** The tasks of exactly this path that were submitted in the last `seconds`, newest first. */
  stat(target: Target, seconds: number): Promise<Task[]>;
  /** Fails with `NOT_FOUND` unless a task of the path is running. */
  cancel(target: Target): Promise<void>;
  latest(prefix: string): Promise<Task[]>;
  locality(targets: readonly Target[], signal: AbortSignal): Promise<Locality>;
  evict(targets: readonly Target[], signal: AbortSignal): Promise<Eviction>;
  /** Fails this node's tasks that no mount covers any more. Peers take that only while they think the path mounted. */
  failUnmounted(): Promise<void>;
  /** Running tasks carry on in the next serving process. */
  close(): Promise<void>;
}

export interface WarmupParts extends Holder {
  readonly origin: Origin;
  readonly stateDir: string;
  readonly log: Logger;
}

export async function createWarmup(parts: WarmupParts): Promise<Warmup> {
  const { cluster, origin, mounts, stateDir, log } = parts;
  const file = new TaskFile(stateDir, log);
  const store = new TaskStore(file);
  const board = new TaskBoard(cluster, store);
  const runner = new TaskRunner({ cluster, origin, store, board, log });
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const pause = (ms: number): Promise<boolean> =>
    setTimeout(ms, true, { signal: closing.signal, ref: false }).catch(() => false);

  const prefixes = (): string[] => mounts().map(({ config }) => config.prefix);

  /** Mounts are served a moment after the agent starts. If its mount is gone, the task runs and fails. */
  async function carryOn(task: Task): Promise<void> {
    let waitedMs = 0;
    do {
      if (!(await pause(MOUNT_POLL_MS))) return;
      waitedMs += MOUNT_POLL_MS;
    } while (!coversPath(prefixes(), task.path) && waitedMs < LOST_AFTER_MS);
    runner.start(task);
  }

  async function beat(): Promise<void> {
    while (await pause(HEARTBEAT_MS)) await runner.heartbeat();
  }

  async function upkeep(): Promise<void> {
    let members = cluster.members().join();
    let handOverAt = Number.POSITIVE_INFINITY;
    while (await pause(UPKEEP_MS)) {
      const changed = members !== cluster.members().join();
      if (!changed && performance.now() < handOverAt) continue;
      members = cluster.members().join();
      handOverAt = performance.now() + (changed ? SECOND_HANDOVER_MS : Number.POSITIVE_INFINITY);
      store.prune();
      await board.publish(store.find(({ state }) => state !== 'running'));
    }
  }

  /** Leaves out a path that lies in another, so that no byte is counted twice. */
  async function findAll(targets: readonly Target[], signal: AbortSignal): Promise<FileSet[]> {
    const sets: FileSet[] = [];
    for (const target of targets.toSorted((a, b) => a.path.length - b.path.length)) {
      const set = await findFiles(origin, target, () => true, signal);
      const earlier = sets.map(({ path }) => contentsOf(path));
      if (!coversPath(earlier, set.path)) sets.push(set);
    }
    return sets;
  }

  const interrupted = await store.load();
  serveShare(parts);
  serveTasks(cluster, store);
  for (const work of [beat(), upkeep(), ...interrupted.map(carryOn)]) {
    work.catch((err) => log.error({ err }, 'Warm-up bookkeeping has stopped'));
  }

  return {
    load: (target, pattern) => runner.load(target, pattern),
    async stat({ path }: Target, seconds: number): Promise<Task[]> {
      const sinceMicros = Math.max(0, Date.now() - seconds * 1000) * 1000;
      const tasks = await board.tasksOf(path, sinceMicros);
      if (tasks.length === 0) await board.requireKeepers(path);
      return tasks.filter(({ submitMicros }) => submitMicros >= sinceMicros);
    },
    async cancel({ path }: Target): Promise<void> {
      const running = await board.running(path);
      if (running.length === 0) {
        await board.requireKeepers(path);
        throw new EfcError('NOT_FOUND', 'No warm up of this path is running. Give the path as it was loaded.');
      }
      await board.publish(running.map((task) => ({ ...task, state: 'canceled', endedMs: Date.now() })));
    },
    latest: (prefix) => board.latest(prefix),
    locality: async (targets, signal) => locate(cluster, await findAll(targets, signal), signal),
    evict: async (targets, signal) => evict(cluster, await findAll(targets, signal), signal),
    failUnmounted: () => runner.failOutside(prefixes()),
    async close(): Promise<void> {
      closing.abort();
      runner.stop();
      await file.close();
    },
  };
}
