import type { Settings } from '../../agent/options/settings.ts';
import { type LiveAgent, liveAgents } from '../../agent/supervisor/agent-home.ts';
import { ask, type MountRequest, type Outcome } from '../../agent/supervisor/control.ts';
import { mountHolding, readMountTable } from '../../agent/supervisor/mount-table.ts';
import { canShare, claimsOf, differences, type Terms } from '../../agent/supervisor/sharing.ts';
import { pollUntil } from '../../agent/supervisor/wait.ts';

/** A supervisor answers a ping at once, whatever else it is doing. */
const PING_LIMIT_MS = 3000;
/** An agent ends within ten seconds, but freeing a large memory tier can take some more. */
const EXIT_LIMIT_MS = 20_000;

function ping({ home }: LiveAgent): Promise<'running' | 'leaving' | 'stuck'> {
  return ask(home.controlSocket, { method: 'ping' }, PING_LIMIT_MS).then(
    (outcome) => (outcome ? 'running' : 'leaving'),
    () => 'stuck',
  );
}

/** An automounter makes all but its own process group wait for the mount, so a running agent would wait for itself. */
function isAutomount({ mountPoint }: MountRequest): boolean {
  return mountHolding(mountPoint, readMountTable())?.type === 'autofs';
}

/** Adds the mount to a running agent with the same terms. `undefined` if there is none that takes it. */
export async function joinAgent(mount: MountRequest, terms: Terms | undefined): Promise<Outcome | undefined> {
  if (isAutomount(mount)) return undefined;
  for (const agent of liveAgents().filter(({ record }) => canShare(terms, record.terms))) {
    if ((await ping(agent)) !== 'running') continue;
    const outcome = await ask(agent.home.controlSocket, { method: 'mount', mount, terms });
    if (outcome) return outcome;
  }
  return undefined;
}

function rivalsOf(settings: Settings): LiveAgent[] {
  const claims = claimsOf(settings);
  return liveAgents().filter(({ record }) => record.claims.some((claim) => claims.includes(claim)));
}

/** Waits for agents that are on their way out and still hold a port or a directory that this mount needs. */
export async function waitForLeavingAgents(settings: Settings): Promise<void> {
  const table = readMountTable();
  for (const agent of rivalsOf(settings)) {
    // A server that has lost its supervisor answers no ping either, but stays while it has a mount.
    const isMounted = agent.record.mounts.some(({ device, mountPoint }) =>
      table.some((entry) => entry.device === device && entry.mountPoint === mountPoint),
    );
    if (!isMounted && (await ping(agent)) === 'leaving') await pollUntil(() => !agent.home.isAlive(), EXIT_LIMIT_MS);
  }
}

/** If `failure` is about a port or a directory of another mount, a sentence on why the two could not share it. */
export function whyNotShared(
  failure: string,
  mount: MountRequest,
  settings: Settings,
  terms: Terms | undefined,
): string {
  const rival = rivalsOf(settings).find(({ record }) => record.claims.some((claim) => failure.includes(claim)));
  const mountPoint = rival?.record.mounts[0]?.mountPoint;
  if (!rival || !mountPoint) return '';
  if (isAutomount(mount)) return ` The mount at ${mountPoint} uses it, and an automount never joins another's agent.`;
  const differing = terms && rival.record.terms ? differences(terms, rival.record.terms) : ['trybind=no or foreground'];
  return ` The mount at ${mountPoint} uses it${differing.length > 0 ? `, and cannot share because of ${differing.join(', ')}` : ''}.`;
}
