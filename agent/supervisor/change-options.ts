import { EfcError } from '../errors.ts';
import { planMemory } from '../memory-limit.ts';
import { badInput } from '../options/bad-input.ts';
import { type GivenOptions, parseOptions } from '../options/parse-options.ts';
import { formatOption, OPTION_TABLE } from '../options/table.ts';
import type { Outcome } from './control.ts';
import { toFailure } from './failure.ts';
import type { HeldMount } from './held-mount.ts';
import type { MountedAgent } from './mounted-agent.ts';
import type { Installation } from './server-protocol.ts';
import { allowedChanges, memoryWarnings, settingsFor } from './setup.ts';

/** How many updates can be rolled back, one after another. */
const MAX_HISTORY = 20;

function keeping(what: string): (error: unknown) => never {
  return (error) => {
    const { code, message } = toFailure(error);
    throw new EfcError(code, `${message} The mount keeps its previous ${what}.`);
  };
}

async function apply(
  agent: MountedAgent,
  mount: HeldMount,
  given: GivenOptions,
  signal: AbortSignal,
): Promise<Outcome> {
  const { options, warnings } = settingsFor(agent.setup.source, given);
  const others = [...agent.mounts].filter((other) => other !== mount).map((other) => other.record.mountPoint);
  const before = agent.optionsOf(mount);
  const names = allowedChanges(before, options, others.length > 0);
  const resizesBuffers = planMemory(before).buffersMiB !== planMemory(options).buffersMiB;
  const setup = { ...agent.setup, given, mounts: new Map(agent.setup.mounts).set(mount, given) };
  // New options may be what a server that does not start needs.
  const restarted = !agent.isServing || resizesBuffers || names.some((name) => OPTION_TABLE[name].change === 'restart');
  await (restarted ? agent.replace(setup, signal) : agent.retune(setup)).catch(keeping('options'));
  const isWider = others.length > 0 && names.some((name) => OPTION_TABLE[name].scope === 'agent');
  const wider = isWider ? [`The change applies to ${others.join(', ')} too: they share the agent.`] : [];
  return {
    changed: names.map((name) => `${name}=${formatOption(options, name) ?? ''}`),
    restarted,
    warnings: [...warnings, ...memoryWarnings(options), ...wider],
  };
}

export async function update(
  agent: MountedAgent,
  mount: HeldMount,
  { optionStrings, cwd }: { optionStrings: readonly string[]; cwd: string },
  signal: AbortSignal,
): Promise<Outcome> {
  const { given, generic, warnings } = parseOptions(optionStrings, cwd);
  const ignored = generic.length > 0 ? [`Ignoring options that only mount takes: ${generic.join(', ')}.`] : [];
  if (Object.keys(given).length + warnings.length === 0) {
    throw badInput(`${ignored[0] ?? 'No option was given.'} Name what to change: -o NAME=VALUE.`);
  }
  const before = agent.givenOf(mount);
  const outcome = await apply(agent, mount, { ...before, ...given }, signal);
  // A script that repeats its update must still be able to roll it back.
  if (outcome.changed.length > 0) mount.history = [...mount.history, before].slice(-MAX_HISTORY);
  return { ...outcome, warnings: [...warnings, ...ignored, ...outcome.warnings] };
}

export async function rollback(agent: MountedAgent, mount: HeldMount, signal: AbortSignal): Promise<Outcome> {
  const previous = mount.history.at(-1);
  if (!previous) throw badInput(`${mount.record.mountPoint} has no update to roll back.`);
  const outcome = await apply(agent, mount, previous, signal);
  mount.history = mount.history.slice(0, -1);
  return outcome;
}

export async function restart(agent: MountedAgent, installation: Installation, signal: AbortSignal): Promise<Outcome> {
  await agent.replace({ ...agent.setup, installation }, signal).catch(keeping('version'));
  return { changed: [], restarted: true, warnings: [] };
}
