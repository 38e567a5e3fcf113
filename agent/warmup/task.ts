import * as v from 'valibot';
import { MiB } from '../units.ts';

/** Enough for the longest key with its cause and cure. */
export const MAX_MESSAGE_LENGTH = 2000;
/** Leaves room below the 4 MiB that one call may carry. */
const MAX_MESSAGE_BYTES = 3 * MiB;

export const Count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const Text = v.pipe(v.string(), v.maxLength(MAX_MESSAGE_LENGTH));
export const FailureCode = v.picklist(['NOT_FOUND', 'DENIED', 'ARCHIVED', 'NO_ROOM', 'UNAVAILABLE', 'STALE']);

export const TaskSchema = v.object({
  id: v.pipe(v.string(), v.uuid()),
  /** From the bucket's root, with no last slash, so that mounts of different prefixes agree on it. */
  path: Text,
  pattern: Text,
  isDir: v.boolean(),
  /** The node that runs it. */
  node: Text,
  submitMicros: Count,
  /** When that node last reported, in milliseconds by its clock, and never the same twice. */
  reportedMs: Count,
  /** `lost`: another node gave up waiting for reports. */
  state: v.picklist(['running', 'lost', 'failed', 'completed', 'canceled']),
  endedMs: v.optional(Count),
  totalBytes: Count,
  cachedBytes: Count,
  code: v.optional(FailureCode),
  message: Text,
});
export type Task = Readonly<v.InferOutput<typeof TaskSchema>>;

/** A copy of a task, and how long ago its node was last heard. An age needs no agreement between clocks. */
export const ReportSchema = v.object({ task: TaskSchema, silentMs: Count });
export type Report = v.InferOutput<typeof ReportSchema>;

/** Orders any two copies of a task alike on every node. A cancel that was confirmed outranks all, and none resumes. */
export function supersedes(copy: Task, known: Task): boolean {
  const states = TaskSchema.entries.state.options;
  const order = states.indexOf(copy.state) - states.indexOf(known.state);
  return order === 0 ? copy.reportedMs > known.reportedMs : order > 0;
}

export function newestFirst(a: Task, b: Task): number {
  return b.submitMicros - a.submitMicros;
}

/** Splits reports into runs that each fit one call. */
export function* inMessages(reports: Iterable<Report>): Generator<Report[], undefined> {
  let run: Report[] = [];
  let bytes = 0;
  for (const report of reports) {
    const size = Buffer.byteLength(JSON.stringify(report));
    if (bytes + size > MAX_MESSAGE_BYTES) {
      yield run;
      run = [];
      bytes = 0;
    }
    run.push(report);
    bytes += size;
  }
  if (run.length > 0) yield run;
}
