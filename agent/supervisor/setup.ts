import { statfsSync } from 'node:fs';
import { planMemory } from '../memory-limit.ts';
import { badInput } from '../options/bad-input.ts';
import type { GivenOptions } from '../options/parse-options.ts';
import { isWithin, resolveSettings, type Settings } from '../options/settings.ts';
import type { Source } from '../options/source.ts';
import {
  AGENT_OPTION_NAMES,
  formatOption,
  OPTION_NAMES,
  OPTION_TABLE,
  type OptionName,
  type Options,
} from '../options/table.ts';
import { MiB } from '../units.ts';
import { liveAgents, TMPFS } from './agent-home.ts';
import { resolvePath } from './mount-table.ts';
import { GROUP_ID, USER_ID } from './runtime-dir.ts';

/** Those that decide whose credentials go where. */
const ACCESS_OPTIONS: readonly OptionName[] = ['passwd_file', 'g_oss_STSFile', 'anonymous', 'endpoint'];

/** As `resolveSettings`, with the defaults of the user who mounts. Passthrough needs CAP_SYS_ADMIN. */
export function settingsFor(source: Source, given: GivenOptions): Settings {
  if (USER_ID === 0) return resolveSettings(source, given);
  return resolveSettings(source, {
    ...given,
    uid: given.uid ?? USER_ID,
    gid: given.gid ?? GROUP_ID,
    passthrough: false,
  });
}

/** A mount's own options, with the agent-wide ones taken from `agent`. */
export function withAgentOptions(own: GivenOptions, agent: GivenOptions): GivenOptions {
  return { ...own, ...Object.fromEntries(AGENT_OPTION_NAMES.map((name) => [name, agent[name]])) };
}

/** The options that differ. Refuses a change that cannot be made to this mount. */
export function allowedChanges(before: Options, after: Options, isShared: boolean): OptionName[] {
  const changed = OPTION_NAMES.filter((name) => formatOption(before, name) !== formatOption(after, name));
  const fixed = changed.find((name) => OPTION_TABLE[name].change === 'remount');
  if (fixed) throw badInput(`${fixed} cannot change on a live mount. Unmount, and mount with the new value.`);
  const access = isShared && changed.find((name) => ACCESS_OPTIONS.includes(name));
  if (access) {
    throw badInput(
      `${access} cannot change while other mounts share this agent. Unmount, and mount with the new value.`,
    );
  }
  return changed;
}

/** A server that read a file from its own mount would wait for itself. */
export async function refusePathsInside(mountPoints: readonly string[], options: Options): Promise<void> {
  const { passwd_file, g_oss_STSFile, g_tier_DadiAddr, peer_key_file, server_token_file } = options;
  const files = [passwd_file, g_oss_STSFile, g_tier_DadiAddr, peer_key_file, server_token_file];
  for (const path of [...files, ...options.g_tier_DadiDiskCachePath].filter((file) => file !== undefined)) {
    const resolved = await resolvePath(path);
    const inside = mountPoints.find((mountPoint) => isWithin(resolved, mountPoint));
    if (inside) throw badInput(`${path} is inside the mount point ${inside}. Choose a path outside it.`);
  }
}

/** The cache would wait for such a directory's lock, and readers with it. */
export function refuseOthersDirectories(ownId: string, options: Options): void {
  for (const { home, record } of liveAgents()) {
    const taken = options.g_tier_DadiDiskCachePath.find((path) => record.claims.includes(path));
    const [mount] = record.mounts;
    if (taken && mount && home.id !== ownId) {
      throw badInput(`${taken} is the cache directory of the mount at ${mount.mountPoint}. Choose another.`);
    }
  }
}

export function memoryWarnings(options: Options): string[] {
  const { problem } = planMemory(options);
  return [...(problem ? [problem] : []), ...tmpfsWarnings(options.g_tier_DadiMemCacheCapacityMB)];
}

/** A container's /dev/shm is 64 MiB unless it asks for more. */
function tmpfsWarnings(wanted: number): string[] {
  if (wanted === 0) return [];
  const { blocks, bsize } = statfsSync(TMPFS);
  const size = Math.floor((blocks * bsize) / MiB);
  // A tmpfs with no limit reports no blocks.
  if (blocks === 0 || wanted <= size) return [];
  return [
    `The memory tier cannot reach ${wanted} MiB, as ${TMPFS} holds ${size} MiB. Enlarge it: mount -o remount,size=SIZE ${TMPFS}, or --shm-size for a container.`,
  ];
}
