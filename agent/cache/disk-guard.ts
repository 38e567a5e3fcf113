/** An operation that takes this long, waiting included, shows a disk that is slower than the bucket. */
const DEADLINE_SECONDS = 5;

interface Operation {
  /** Counted in timer ticks, so that a pause of the whole process is not blamed on the disk. */
  seconds: number;
  start(): void;
  reject(error: Error): void;
}

/** Bounds how long callers wait for one directory, and how many threads and buffers it can tie up. */
export class DiskGuard {
  readonly #concurrency: number;
  readonly #waiting = new Set<Operation>();
  readonly #running = new Set<Operation>();
  readonly #timer: NodeJS.Timeout;
  readonly #failure = Promise.withResolvers<Error>();
  readonly #drain = Promise.withResolvers<void>();
  #error: Error | undefined;
  /** Resolves with the cause once the directory has been given up. */
  readonly failed: Promise<Error> = this.#failure.promise;
  /** Resolves after that, when the disk has answered all that it was asked. */
  readonly drained: Promise<void> = this.#drain.promise;

  constructor(concurrency: number) {
    this.#concurrency = concurrency;
    this.#timer = setInterval(() => this.#tick(), 1000).unref();
  }

  get working(): boolean {
    return this.#error === undefined;
  }

  /** Rejects at the deadline, though `work` may still be running then. */
  run<T>(work: () => Promise<T>): Promise<T> {
    if (this.#error) return Promise.reject(this.#error);
    return new Promise<T>((resolve, reject) => {
      const operation: Operation = {
        seconds: 0,
        reject,
        start: (): void => {
          this.#waiting.delete(operation);
          this.#running.add(operation);
          work()
            .then(resolve, reject)
            .then(() => this.#finish(operation));
        },
      };
      if (this.#running.size < this.#concurrency) operation.start();
      else this.#waiting.add(operation);
    });
  }

  fail(error: Error): void {
    if (this.#error) return;
    this.#error = error;
    clearInterval(this.#timer);
    for (const operation of [...this.#running, ...this.#waiting]) operation.reject(error);
    this.#waiting.clear();
    this.#failure.resolve(error);
    if (this.#running.size === 0) this.#drain.resolve();
  }

  #finish(operation: Operation): void {
    this.#running.delete(operation);
    this.#waiting.values().next().value?.start();
    if (this.#error && this.#running.size === 0) this.#drain.resolve();
  }

  #tick(): void {
    for (const operation of [...this.#running, ...this.#waiting]) {
      if (++operation.seconds > DEADLINE_SECONDS) this.fail(new Error(`no answer in ${DEADLINE_SECONDS} s`));
    }
  }
}
