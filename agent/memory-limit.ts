import { readFileSync } from 'node:fs';
import type { Options } from './options/table.ts';
import { MiB } from './units.ts';

/** What both processes need under load, beside their read-ahead buffers. */
const PROCESSES_MIB = 256;
/** What the buffers keep of a limit that is too low. The least holds eight of the largest blocks. */
const BUFFERS_SHARE = 1 / 8;
const LEAST_BUFFERS_MIB = 64;
/** Control groups of version 1 and 2, each with its line in /proc/self/cgroup. */
const HIERARCHIES = [
  { line: /^\d+:(?:\w+,)*memory(?:,\w+)*:(.*)$/m, root: '/sys/fs/cgroup/memory', file: 'memory.limit_in_bytes' },
  { line: /^0::(.*)$/m, root: '/sys/fs/cgroup', file: 'memory.max' },
];

export interface MemoryPlan {
  readonly buffersMiB: number;
  readonly tierMiB: number;
  /** Why the options do not fit, and the cure. */
  readonly problem: string | undefined;
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The lowest limit of this control group and those above it. Node's own figure takes a soft limit for a hard one. */
function limitMiB(): number {
  const groups = textOf('/proc/self/cgroup');
  const limits = HIERARCHIES.flatMap(({ line, root, file }) => {
    const names = line.exec(groups)?.[1]?.split('/') ?? [];
    return names.map((_, depth) => Number(textOf(`${root}${names.slice(0, depth + 1).join('/')}/${file}`)));
  });
  return Math.floor(Math.min(...limits.filter((limit) => limit > 0)) / MiB);
}

/**
 * Fits the buffers and the memory tier into the limit. The tier outlives a killed process, so one that overfills it
 * gets each successor killed too. `poolMiB` is given once the buffers can no longer change.
 */
export function planMemory(options: Options, poolMiB?: number): MemoryPlan {
  const { g_tier_DadiMemCacheCapacityMB: capacity, prefetch_mb: prefetch } = options;
  const limit = limitMiB();
  const needed = PROCESSES_MIB + prefetch + capacity;
  if (needed <= limit && (poolMiB ?? prefetch) === prefetch)
    return { buffersMiB: prefetch, tierMiB: capacity, problem: undefined };
  const buffersMiB = poolMiB ?? Math.min(prefetch, Math.max(LEAST_BUFFERS_MIB, Math.floor(limit * BUFFERS_SHARE)));
  const room = limit - PROCESSES_MIB - buffersMiB;
  // A tier that is not opened would not give up what it holds.
  const tierMiB = Math.min(capacity, Math.max(1, room));
  const result = `read-ahead gets ${buffersMiB} MiB and the memory tier ${tierMiB}${room < 0 ? ', and the agent may still be killed' : ''}`;
  const problem = `The control group's memory limit is ${limit} MiB, so ${result}. The options need a limit of ${needed} MiB.`;
  return { buffersMiB, tierMiB, problem };
}
