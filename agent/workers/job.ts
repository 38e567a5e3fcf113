export interface JobContext<Event = never> {
  /** The buffer pool, which every thread shares. */
  readonly memory: Buffer;
  readonly signal: AbortSignal;
  /** Reaches the caller's `onEvent`, in order and before the result. */
  emit(event: Event): void;
}

/** A job must have stopped touching `memory` by the time it settles, also when it is aborted. */
export type JobFunction<Args, Result, Event> = (args: Args, context: JobContext<Event>) => Result | Promise<Result>;

/** Names an exported function, so that the main thread can call it on a worker without loading its module. */
export interface Job<Fn> {
  readonly module: string;
  readonly name: string;
  /** Never set: it carries the function's type. */
  readonly signature?: Fn;
}

/** Those of all the jobs that were named so far. */
export const jobModules: Set<string> = new Set();

/** With the extension of `from`, which is `.ts` in the source and `.js` in the build. */
export function siblingModule(from: string, path: string): URL {
  return new URL(path + from.slice(from.lastIndexOf('.')), from);
}

/** `job<typeof fetchRange>(import.meta.url, './fetch-range', 'fetchRange')`, with `import type` for the function. */
export function job<Fn>(from: string, path: string, name: string): Job<Fn> {
  const module = siblingModule(from, path).href;
  jobModules.add(module);
  return { module, name };
}

export interface WorkerStart {
  readonly memory: SharedArrayBuffer;
  /** Loaded at once, so that no job has to wait for its code. */
  readonly modules: readonly string[];
}

/** A worker sends a `'ping'` back, and one unasked once it has loaded its code. */
export type ToWorker =
  { id: number; module: string; name: string; args: unknown } | { id: number; abort: true } | 'ping';

export type FromWorker =
  | 'ping'
  | { id: number; event: unknown }
  | { id: number; result: unknown }
  | { id: number; error: { message: string; code: unknown; isEfcError: boolean } };
