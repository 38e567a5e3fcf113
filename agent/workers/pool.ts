import { availableParallelism } from 'node:os';
import type { Job, JobFunction } from './job.ts';
import { Thread } from './thread.ts';

/** A thread moves over 1 GiB/s through TLS, so this many fill a 100 Gbit/s link. */
const MAX_THREADS = 16;
/** As many as one reader keeps busy. */
const EARLY_THREADS = 2;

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
    let best = this.#threads[0];
    for (const thread of this.#threads.slice(1, count)) if (best && thread.load < best.load) best = thread;
    if (best && (best.load === 0 || this.#threads.length >= count)) return best;
    const thread = new Thread(this.#memory);
    this.#threads.push(thread);
    return thread;
  }

  /** Jobs for one `owner` that overlap go to one thread. A second would only take the CPU that their consumer needs. */
  async runFor<Args, Result>(owner: object, job: Job<JobFunction<Args, Result, never>>, args: Args): Promise<Result> {
    const hold = this.#holds.get(owner) ?? { thread: this.pick(), jobs: 0 };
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
