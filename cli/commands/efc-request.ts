// EFC's flag form: efc-cli -m MOUNT_POINT -r REQUEST [flags].
import { TIER_COUNTERS } from '../../agent/read/stats.ts';
import type { Outcome, TierReply } from '../../management-api/replies.ts';
import { type AgentAddress, askAgent, getFromAgent, throwIfFailed } from '../agent-api.ts';
import { CommandError, EXIT } from '../exit.ts';
import { locateRoot } from '../locate.ts';
import { printJson, printLine } from '../output.ts';

const REQUEST_FLAGS = ['path', 'pattern', 'preceding_time', 'clear', 'key'] as const;

const FLAGS_BY_REQUEST = {
  'warmup/load': ['path', 'pattern'],
  'warmup/stat': ['path', 'preceding_time'],
  'warmup/cancel': ['path'],
  tier: ['clear'],
  action: ['key'],
} satisfies Record<string, (typeof REQUEST_FLAGS)[number][]>;

export interface EfcFlags {
  readonly mount?: string;
  readonly request?: keyof typeof FLAGS_BY_REQUEST;
  readonly path?: readonly string[];
  readonly pattern?: string;
  readonly preceding_time?: string;
  readonly clear?: boolean;
  readonly key?: string;
  readonly json?: boolean;
}

async function printTier(mount: AgentAddress, flags: EfcFlags): Promise<void> {
  const counters = await getFromAgent<TierReply>(mount, flags.clear ? 'tier/clear' : 'tier');
  if (flags.json) return printJson(counters);
  printLine('---tier_stat---');
  for (const name of TIER_COUNTERS) {
    printLine(`${name} ${counters[name]}`);
    printLine(`${name}_bytes ${counters[`${name}_bytes`]}`);
  }
}

export async function efcRequest(flags: EfcFlags): Promise<void> {
  const { request, key, path = [], pattern, preceding_time } = flags;
  if (request === undefined) throw new CommandError(EXIT.USAGE, "give a command or -r REQUEST. See 'efc-cli --help'.");
  if (flags.mount === undefined) throw new CommandError(EXIT.USAGE, `-r ${request} needs -m MOUNT_POINT.`);
  const allowed: readonly string[] = FLAGS_BY_REQUEST[request];
  const stray = REQUEST_FLAGS.find((flag) => flags[flag] !== undefined && !allowed.includes(flag));
  if (stray)
    throw new CommandError(EXIT.USAGE, `-r ${request} takes no --${stray}, only --${allowed.join(' and --')}.`);
  if (request === 'action' && key === undefined) {
    throw new CommandError(EXIT.USAGE, '-r action needs -k clear_readdir_cache or -k clear_metadata_cache.');
  }

  const mount = await locateRoot(flags.mount);
  if (request === 'tier') return printTier(mount, flags);
  const reply = await (request === 'action'
    ? askAgent<Outcome>(mount, `action/${key}`)
    : askAgent<Outcome>(mount, request, { query: { target_path: path.join(','), pattern, preceding_time } }));
  printJson(reply);
  throwIfFailed(reply);
}
