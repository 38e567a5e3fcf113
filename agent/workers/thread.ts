import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { EfcError, type ErrorCode } from '../errors.ts';
import {
  type FromWorker,
  type Job,
  type JobFunction,
  jobModules,
  siblingModule,
  type ToWorker,
  type WorkerStart,
} from './job.ts';

/** Of the heartbeat's looks, those that a thread may leave unanswered. */
const MAX_SILENT_LOOKS = 4;
/** Loading a thread's code takes seconds on a busy machine. */
const MAX_START_MS = 30_000;
const MAX_CLOSE_MS = 1000;

export interface RunOptions<Event> {
  readonly signal?: AbortSignal;
  readonly onEvent?: (event: Event) => void;
}

interface Call {
  readonly onEvent: ((event: never) => void) | undefined;
  resolve(result: never): void;
  reject(error: Error): void;
}

/** One worker thread. An uncaught error in it ends the process, which the supervisor then restarts. */
export class Thread {
  readonly #worker: Worker;
  readonly #calls = new Map<number, Call>();
  #nextId = 0;
  #startingUntil = performance.now() + MAX_START_MS;
  #silentLooks = 0;
  hasStarted = false;

  constructor(memory: SharedArrayBuffer) {
    this.#worker = new Worker(siblingModule(import.meta.url, './worker-main'), {
      workerData: { memory, modules: [...jobModules] } satisfies WorkerStart,
      execArgv: [],
      // Jobs are handed descriptors that other threads opened.
      trackUnmanagedFds: false,
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    });
    this.#worker.on('message', (message: FromWorker) => this.#receive(message));
  }

  get load(): number {
    return this.#calls.size;
  }

  /** Call at each heartbeat. A job's deadlines run on its thread, so they cannot end a job on one that is stuck. */
  isResponsive(): boolean {
    if (this.load === 0) return true;
    if (this.#silentLooks++ === 0) this.#send('ping');
    return this.#silentLooks <= MAX_SILENT_LOOKS || performance.now() < this.#startingUntil;
  }

  /** Settles only when the job has: aborting asks it to stop. A job's error keeps its `code` and `message`. */
  async run<Args, Result, Event = never>(
    { module, name }: Job<JobFunction<Args, Result, Event>>,
    args: Args,
    { signal, onEvent }: RunOptions<Event> = {},
  ): Promise<Result> {
    signal?.throwIfAborted();
    const id = this.#nextId++;
    const abort = (): void => this.#send({ id, abort: true });
    signal?.addEventListener('abort', abort);
    try {
      return await new Promise<Result>((resolve, reject) => {
        this.#calls.set(id, { resolve, reject, onEvent });
        this.#send({ id, module, name, args });
      });
    } finally {
      this.#calls.delete(id);
      signal?.removeEventListener('abort', abort);
    }
  }

  /** Lets jobs end first, since some close lanes: koffi aborts the process if a thread ends with a readable one. */
  async close(): Promise<void> {
    const deadline = performance.now() + MAX_CLOSE_MS;
    while (this.load > 0 && performance.now() < deadline) await sleep(5);
    await this.#worker.terminate();
  }

  #send(message: ToWorker): void {
    this.#worker.postMessage(message);
  }

  #receive(message: FromWorker): void {
    this.#silentLooks = 0;
    this.hasStarted = true;
    if (message === 'ping') return;
    this.#startingUntil = 0;
    const call = this.#calls.get(message.id);
    if ('event' in message) call?.onEvent?.(message.event as never);
    else if ('result' in message) call?.resolve(message.result as never);
    else {
      const { message: text, code, isEfcError } = message.error;
      call?.reject(isEfcError ? new EfcError(code as ErrorCode, text) : Object.assign(new Error(text), { code }));
    }
  }
}
