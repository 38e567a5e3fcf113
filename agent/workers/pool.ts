import { availableParallelism } from 'node:os';
import type { Job, JobFunction } from './job.ts';
import { Thread } from './thread.ts';

/** A thread moves over 1 GiB/s through TLS, so this many fill a 100 Gbit/s link. */
const MAX_THREADS = 16;
/** As many as one reader keeps busy. */
const EARLY_THREADS = 2;

function leastBusy(threads: readonly Thread[]): Thread | undefined {
  let best = threads[0];
  for (const thread of threads) if (best && thread.load < best.load) best = thread;
  return best;
}

/** The threads that move and checksum file data. Most start when first needed, as an idle one still costs memory. */
export class WorkerPool {
  readonly #memory: SharedArrayBuffer;
  readonly #threads: Thread[] = [];
  readonly #holds = new Map<object, { readonly thread: Thread; jobs: number }>();
  readonly size: number;

  constructor(memory: SharedArrayBuffer, size: number = Math.min(availableParallelism(), MAX_THREADS)) {
    this.#memory = memory;
    this.size = size;
  }

  /** Starts the first threads ahead of need, which saves the first read a quarter of a second. */
  warmUp(): void {
    while (this.#threads.length < Math.min(this.size, EARLY_THREADS)) this.#threads.push(new Thread(this.#memory));
  }

  /** The least busy of the first `count` threads. Keep it for jobs that share state, such as a socket. */
  pick(count: number = this.size): Thread {
    const best = leastBusy(this.#threads.slice(0, count));
    if (best && (best.load === 0 || this.#threads.length >= count)) return best;
    const thread = new Thread(this.#memory);
    this.#threads.push(thread);
    return thread;
  }

  /** The same for a short job, which would wait longer for a new thread than for a busy one. */
  pickStarted(count: number = this.size): Thread {
    const threads = this.#threads.slice(0, count);
    const best = leastBusy(threads.filter(({ hasStarted }) => hasStarted));
    if (!best) return this.pick(Math.min(count, EARLY_THREADS));
    const jobs = threads.reduce((sum, { load }) => sum + load, 0);
    if (best.load > 0 && jobs >= threads.length && threads.length < count) this.#threads.push(new Thread(this.#memory));
    return best;
  }

  /** Jobs for one `owner` that overlap go to one thread. A second would only take the CPU that their consumer needs. */
  async runFor<Args, Result>(owner: object, job: Job<JobFunction<Args, Result, never>>, args: Args): Promise<Result> {
    const hold = this.#holds.get(owner) ?? { thread: this.pickStarted(), jobs: 0 };
    if (hold.jobs++ === 0) this.#holds.set(owner, hold);
    try {
      return await hold.thread.run(job, args);
    } finally {
      if (--hold.jobs === 0) this.#holds.delete(owner);
    }
  }

  /** See `Thread.isResponsive`. */
  isResponsive(): boolean {
    return !this.#threads.map((thread) => thread.isResponsive()).includes(false);
  }

  async close(): Promise<void> {
    await Promise.all(this.#threads.map((thread) => thread.close()));
  }
}
