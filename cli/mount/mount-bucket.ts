import { closeSync } from 'node:fs';
import { EfcError, messageOf } from '../../agent/errors.ts';
import type { Settings } from '../../agent/options/settings.ts';
import { removeDeadHomes } from '../../agent/supervisor/agent-home.ts';
import type { MountRequest } from '../../agent/supervisor/control.ts';
import { openFuseDevice } from '../../agent/supervisor/kernel-mount.ts';
import { Lock } from '../../agent/supervisor/locks.ts';
import { agentEnvironment, sharingTerms } from '../../agent/supervisor/sharing.ts';
import { pollUntil } from '../../agent/supervisor/wait.ts';
import { prepareMountPoint } from './mount-point.ts';
import { joinAgent, waitForLeavingAgents, whyNotShared } from './other-agents.ts';
import { type Mounted, startInBackground, startInForeground } from './start-supervisor.ts';

/** Time for the mounts ahead of this one, even when the bucket is slow to refuse them. */
const TURN_LIMIT_MS = 300_000;

async function takeTurn(name: string): Promise<Lock> {
  const lock = new Lock(name);
  if (await pollUntil(() => lock.tryTake(), TURN_LIMIT_MS)) return lock;
  throw new EfcError(
    'UNAVAILABLE',
    'Another mount of this directory or bucket has not finished. End it, and try again.',
  );
}

/** Joins a running agent or starts one. Mounts of one directory, and mounts that could share an agent, take turns. */
export async function mountBucket(
  mount: MountRequest,
  settings: Settings,
  warn: (text: string) => void,
): Promise<Mounted> {
  closeSync(openFuseDevice());
  const terms = sharingTerms(settings, agentEnvironment());
  using _directoryTurn = await takeTurn(mount.mountPoint);
  await prepareMountPoint(mount.mountPoint, warn);
  using _agentTurn = terms && (await takeTurn(JSON.stringify(terms)));

  const outcome = await joinAgent(mount, terms);
  if (!outcome) await waitForLeavingAgents(settings);
  await removeDeadHomes().catch((error) => warn(`Cannot remove the state of a dead agent: ${messageOf(error)}`));
  if (outcome) return { outcome };
  try {
    return await (settings.options.foreground ? startInForeground(mount, warn) : startInBackground(mount));
  } catch (error) {
    throw new Error(messageOf(error) + whyNotShared(messageOf(error), mount, settings, terms));
  }
}
