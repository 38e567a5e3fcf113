import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { extname } from 'node:path';

/** The longest that any read may take, whatever happens to other nodes. */
export const STALL_LIMIT_MS: number = 10_000;

export interface ReadPlan {
  readonly path: string;
  readonly size: number;
  /** Of the file's bytes. */
  readonly seed: number;
  /** Each reads the whole file, a MiB at a time. `rotated` is sequential from a random place. */
  readonly streams: readonly ('sequential' | 'rotated' | 'random')[];
  readonly orderSeed?: string;
  /** Bytes a second for each stream. */
  readonly rate?: number;
  readonly repeats?: boolean;
  readonly waitsToStart?: boolean;
}

export interface ReadReport {
  /** Read and found right. */
  bytes: number;
  /** The slowest open or read, counting any that never ended. */
  longestMs: number;
  /** Those that took over a second. Times here are from `Date.now()`. */
  delays: { startedAt: number; ms: number }[];
  errors: string[];
  startedAt: number;
  endedAt: number;
}

export interface Reader {
  readonly done: Promise<ReadReport>;
  /** Lets the reads under way end, or pass the stall limit. */
  stop(): Promise<ReadReport>;
}

function forkReader(plan: ReadPlan): ChildProcess {
  const main = `${import.meta.dirname}/reader-main${extname(import.meta.filename)}`;
  const env = { UV_THREADPOOL_SIZE: String(plan.streams.length) };
  return fork(main, [JSON.stringify(plan)], { execArgv: [], env });
}

function nextMessage<Message>(child: ChildProcess): Promise<Message> {
  return Promise.race([
    once(child, 'message').then(([message]) => message as Message),
    once(child, 'disconnect').then(() => Promise.reject(new Error('A reader died.'))),
  ]);
}

/** Starts the reads at one moment, however long their processes take to load. */
export async function readTogether(plans: readonly ReadPlan[]): Promise<ReadReport[]> {
  const children = plans.map((plan) => forkReader({ ...plan, waitsToStart: true }));
  await Promise.all(children.map(nextMessage));
  for (const child of children) child.send('start');
  return Promise.all(children.map(nextMessage<ReadReport>));
}

export function startReader(plan: ReadPlan): Reader {
  const child = forkReader(plan);
  const done = nextMessage<ReadReport>(child);
  return {
    done,
    stop: (): Promise<ReadReport> => {
      // The callback takes the error of a reader that has already finished.
      child.send(STALL_LIMIT_MS + 1, () => {});
      return done;
    },
  };
}
