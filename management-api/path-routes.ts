import type { Logger } from 'pino';
import { EfcError } from '../agent/errors.ts';
import { mapInParallel } from '../agent/warmup/pace.ts';
import { parseTarget, type Target } from '../agent/warmup/paths.ts';
import type { Task } from '../agent/warmup/task.ts';
import type { Context } from './context.ts';
import { outcome, outcomeOf, PROCESSED } from './outcome.ts';
import { precedingSeconds, type Query, readQuery, splitPaths } from './query.ts';
import type { EvictReply, LocalityReply, TaskInfo, TasksReply, WarmupReply, WarmupResult } from './replies.ts';
import { type Call, get, type Route } from './route.ts';

/** Each path costs a few calls to peers, and a load one to the bucket. */
const PARALLEL_PATHS = 16;
/** Each lists a tree and asks every node about it. */
const MAX_SCANS = 8;

type PathAnswer = Pick<WarmupResult, 'ErrorMessage' | 'TaskInfos'>;

/** The routes that take `target_path`. */
export function pathRoutes({ warmup, log }: Context): Route[] {
  let scans = 0;

  async function scan<Result>(call: Call, query: Query, work: (targets: Target[]) => Promise<Result>): Promise<Result> {
    const targets = splitPaths(query.target_path).map((path) => parseTarget(call.mount().config.prefix, path));
    if (scans >= MAX_SCANS) {
      throw new EfcError('UNAVAILABLE', `${MAX_SCANS} locality or evict requests are under way. Try again later.`);
    }
    scans++;
    try {
      return await work(targets);
    } finally {
      scans--;
    }
  }

  function load(call: Call): Promise<WarmupReply> {
    const query = readQuery(call.query, ['pattern']);
    return forEachPath(call, log, query, async (target, path) => {
      await warmup.load(target, query.pattern ?? '');
      return {
        ErrorMessage: `The warm up (${path}) is processing in the background. Use the 'stat' command to get status.`,
      };
    });
  }

  function stat(call: Call): Promise<WarmupReply> {
    const query = readQuery(call.query, ['preceding_time']);
    return forEachPath(call, log, query, async (target, path) => {
      const tasks = await warmup.stat(target, precedingSeconds(query.preceding_time));
      return { ErrorMessage: 'Successfully stat the warm up', TaskInfos: tasks.map((task) => taskInfo(task, path)) };
    });
  }

  function cancel(call: Call): Promise<WarmupReply> {
    return forEachPath(call, log, readQuery(call.query), async (target) => {
      await warmup.cancel(target);
      return { ErrorMessage: 'Successfully canceled the warm up tasks' };
    });
  }

  async function tasks(call: Call): Promise<TasksReply> {
    const { prefix } = call.mount().config;
    return { TaskInfos: (await warmup.latest(prefix)).map((task) => taskInfo(task, task.path.slice(prefix.length))) };
  }

  async function locality(call: Call): Promise<LocalityReply> {
    const query = readQuery(call.query);
    const found = await scan(call, query, (targets) => warmup.locality(targets, call.signal));
    return { ...PROCESSED, path: query.target_path ?? '', ...found };
  }

  async function evict(call: Call): Promise<EvictReply> {
    const query = readQuery(call.query);
    if (query.target_path === undefined) {
      throw new EfcError('BAD_INPUT', "Give target_path in the URL's query. An empty one evicts the whole mount.");
    }
    const eviction = await scan(call, query, (targets) => warmup.evict(targets, call.signal));
    const missed = eviction.nodes.find(({ problem }) => problem !== undefined);
    const result = missed
      ? outcome('UNAVAILABLE', `Node ${missed.address} may still hold the data. Evict again when it is back.`)
      : PROCESSED;
    return { ...result, path: query.target_path, ...eviction };
  }

  return [
    get('/v1/warmup/load', 'changes', load),
    get('/v1/warmup/stat', 'reads', stat),
    get('/v1/warmup/cancel', 'changes', cancel),
    get('/v1/warmup/tasks', 'reads', tasks),
    get('/v1/locality', 'reads', locality),
    { method: 'POST', url: '/v1/cache/evict', exposure: 'changes', answer: evict },
  ];
}

async function forEachPath(
  call: Call,
  log: Logger,
  query: Query,
  answer: (target: Target, path: string) => Promise<PathAnswer>,
): Promise<WarmupReply> {
  const { prefix } = call.mount().config;
  const Results = await mapInParallel(splitPaths(query.target_path), PARALLEL_PATHS, async (Path) => {
    try {
      const { ErrorMessage, ...rest } = await answer(parseTarget(prefix, Path), Path);
      return { ...outcome('OK', ErrorMessage), Location: call.location, Path, ...rest };
    } catch (error) {
      if (!(error instanceof EfcError)) log.error({ err: error, path: Path }, 'A management request failed');
      return { ...outcomeOf(error), Location: call.location, Path };
    }
  });
  const { ErrorCode, ErrorMessage } = Results.find((result) => result.ErrorCode !== 0) ?? PROCESSED;
  return { ErrorCode, ErrorMessage, Results };
}

function taskInfo(task: Task, Path: string): TaskInfo {
  return {
    CompletedSize: task.cachedBytes,
    ...outcome(task.code ?? 'OK', task.message),
    IsDir: task.isDir,
    Path,
    Pattern: task.pattern,
    Status: task.state === 'lost' ? 'failed' : task.state,
    SubmitTime: task.submitMicros,
    TotalSize: task.totalBytes,
  };
}
