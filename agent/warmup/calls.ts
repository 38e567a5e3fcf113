import * as v from 'valibot';
import { EfcError } from '../errors.ts';
import type { Caller, Cluster } from '../peers/cluster.ts';
import { FailureSchema } from './failure.ts';
import { FileSchema, MAX_BATCH, StripeSchema } from './stripes.ts';
import { Count, ReportSchema, TaskSchema, Text } from './task.ts';

/** Part of every method's name, so that a node of another version refuses a call instead of misreading it. */
const VERSION = 1;
/** An answer from memory. A person may be waiting, and other nodes can be asked instead. */
const QUICK_MS = 4000;
/** An answer that may wait for a disk or the kernel. */
const SLOW_MS = 60_000;
/** A warm-up may wait long behind readers and the traffic limit. A call to a dead node fails much sooner. */
const FETCH_MS = 30 * 60_000;

/** `isFinal`: the bucket refused at once, with no retries. */
const FailedFile = v.object({ key: Text, ...FailureSchema.entries, isFinal: v.optional(v.boolean()) });
const Stripes = v.pipe(v.array(StripeSchema), v.maxLength(MAX_BATCH));
const Files = v.pipe(v.array(FileSchema), v.maxLength(MAX_BATCH));
const Reports = v.array(ReportSchema);

/** What nodes ask of each other for warm-up, locality and evict. */
const CALLS = {
  describe: {
    request: v.null(),
    /** `prefixes` are those that both nodes have mounted. No name outside them is sent. */
    reply: v.object({ prefixes: v.array(Text), capacity: Count, keepsMetadata: v.boolean() }),
    timeoutMs: QUICK_MS,
  },
  held: { request: Stripes, reply: v.array(Count), timeoutMs: SLOW_MS },
  warm: {
    request: Stripes,
    reply: v.object({ addedBytes: Count, failures: v.array(FailedFile) }),
    timeoutMs: FETCH_MS,
  },
  remember: { request: Files, reply: v.null(), timeoutMs: QUICK_MS },
  evict: { request: Files, reply: Count, timeoutMs: SLOW_MS },
  dropPages: { request: Text, reply: v.null(), timeoutMs: SLOW_MS },
  /** Answers with the running task of the same path and pattern: an earlier one, or else this one. */
  claimTask: { request: TaskSchema, reply: ReportSchema, timeoutMs: QUICK_MS },
  /** Answers with those that were reported as running but have ended. */
  putTasks: { request: Reports, reply: Reports, timeoutMs: QUICK_MS },
  tasksOf: { request: v.object({ path: Text, sinceMicros: Count }), reply: Reports, timeoutMs: QUICK_MS },
  latestTasks: { request: v.null(), reply: Reports, timeoutMs: QUICK_MS },
};

export type Method = keyof typeof CALLS;
export type Request<Name extends Method> = v.InferOutput<(typeof CALLS)[Name]['request']>;
export type Reply<Name extends Method> = v.InferOutput<(typeof CALLS)[Name]['reply']>;

export function answer<Name extends Method>(
  cluster: Cluster,
  method: Name,
  handler: (request: Request<Name>, caller: Caller, signal: AbortSignal) => Promise<Reply<Name>> | Reply<Name>,
): void {
  cluster.handle(`warmup.${VERSION}.${method}`, async (payload, caller, signal) =>
    handler(checked(CALLS[method].request, payload, method), caller, signal),
  );
}

export async function ask<Name extends Method>(
  cluster: Cluster,
  address: string,
  method: Name,
  request: Request<Name>,
  signal?: AbortSignal,
): Promise<Reply<Name>> {
  signal?.throwIfAborted();
  const call = new AbortController();
  const abort = (): void => call.abort(signal?.reason);
  const giveUp = (): void => call.abort(new EfcError('UNAVAILABLE', `Node ${address} did not answer in time.`));
  using _deadline = setTimeout(giveUp, CALLS[method].timeoutMs);
  signal?.addEventListener('abort', abort);
  try {
    const reply = await cluster.call(address, `warmup.${VERSION}.${method}`, request, call.signal);
    return checked(CALLS[method].reply, reply, method);
  } finally {
    signal?.removeEventListener('abort', abort);
  }
}

function checked<Schema extends v.GenericSchema>(schema: Schema, data: unknown, method: Method): v.InferOutput<Schema> {
  const result = v.safeParse(schema, data, { abortEarly: true });
  if (result.success) return result.output;
  throw new EfcError('BAD_INPUT', `A '${method}' message is malformed. Run the same version on every node.`);
}
