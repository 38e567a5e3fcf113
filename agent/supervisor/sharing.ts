import { readlinkSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Settings } from '../options/settings.ts';
import { AGENT_OPTION_NAMES, formatOption } from '../options/table.ts';
import { TRUST_VARIABLES } from '../origin/origin.ts';
import { SYSTEM_PATH } from './fusermount.ts';

export type Terms = Readonly<Record<string, string>>;

/** All that an agent's processes take from the environment of `mount`. */
export function agentEnvironment(): NodeJS.ProcessEnv {
  const environment: NodeJS.ProcessEnv = { PATH: SYSTEM_PATH };
  for (const [name, value] of Object.entries(process.env)) {
    if (name === 'EFC_OUTAGE_SECONDS') environment[name] = value;
    if (value && TRUST_VARIABLES.includes(name)) environment[name] = resolve(value);
  }
  return environment;
}

/**
 * All that two mounts must agree on to share an agent, by names that a user knows. The namespaces count because a
 * path or an address means something else in another. `undefined` for a mount that has an agent to itself.
 */
export function sharingTerms({ options, origin }: Settings, environment: NodeJS.ProcessEnv): Terms | undefined {
  if (!options.trybind || options.foreground) return undefined;
  // An agent from before this option refuses a term that it does not know.
  const names = AGENT_OPTION_NAMES.filter((name) => name !== 'keep_seconds' || options.keep_seconds > 0);
  return {
    'the bucket': origin.bucket,
    'the mount namespace': readlinkSync('/proc/self/ns/mnt'),
    'the network namespace': readlinkSync('/proc/self/ns/net'),
    ...Object.fromEntries(names.map((name) => [name, formatOption(options, name) ?? ''])),
    ...Object.fromEntries(TRUST_VARIABLES.map((name) => [name, environment[name] ?? ''])),
  };
}

export function differences(ours: Terms, theirs: Terms): string[] {
  return Object.keys({ ...ours, ...theirs }).filter((name) => ours[name] !== theirs[name]);
}

export function canShare(ours: Terms | undefined, theirs: Terms | undefined): boolean {
  return ours !== undefined && theirs !== undefined && differences(ours, theirs).length === 0;
}

/** The ports and directories that only one agent at a time can have. */
export function claimsOf({ options }: Settings): string[] {
  const ports = [options.g_server_Port, options.g_tier_DadiIsDistributed ? options.g_tier_DadiP2PPort : 0];
  return [...ports.filter((port) => port !== 0).map(String), ...options.g_tier_DadiDiskCachePath];
}
