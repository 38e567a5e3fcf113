// What commands use to find mounts and to change them. Nothing here touches a mount, so nothing hangs on a dead one.
import { join, relative } from 'node:path';
import { EfcError } from '../errors.ts';
import { badInput, quote } from '../options/bad-input.ts';
import { type LiveAgent, liveAgents, type MountRecord } from './agent-home.ts';
import { ask, type ControlRequest, type Outcome } from './control.ts';
import { FILE_SYSTEM_TYPE, type KernelMount, mountHolding, readMountTable, resolvePath } from './mount-table.ts';
import { USER_ID } from './runtime-dir.ts';
import { THIS_INSTALLATION } from './server-protocol.ts';

export type { Outcome };

export interface MountEntry extends MountRecord {
  readonly logFile: string;
  readonly supervisorPid: number;
}

export interface FoundMount extends MountEntry {
  /** From the mount's root, even when the path went through a bind mount. Empty for the root. */
  readonly relativePath: string;
}

function entriesOf({ record }: LiveAgent): MountEntry[] {
  return record.mounts.map((mount) => ({ ...mount, logFile: record.logFile, supervisorPid: record.supervisorPid }));
}

function isMountOf(entry: MountEntry, mount: KernelMount): boolean {
  return mount.type === FILE_SYSTEM_TYPE && mount.device === entry.device && mount.source === entry.source;
}

/** This user's live mounts that this process can see. */
export async function listMounts(): Promise<MountEntry[]> {
  const table = readMountTable();
  return liveAgents()
    .flatMap(entriesOf)
    .filter((entry) => table.some((mount) => isMountOf(entry, mount)))
    .sort((a, b) => a.mountPoint.localeCompare(b.mountPoint));
}

async function locate(path: string): Promise<{ agent: LiveAgent; found: FoundMount }> {
  const resolved = await resolvePath(path);
  const mount = mountHolding(resolved, readMountTable());
  if (mount?.type !== FILE_SYSTEM_TYPE) {
    throw badInput(`${quote(path)} is not on an EFC mount. 'findmnt -t ${FILE_SYSTEM_TYPE}' lists them.`);
  }
  const relativePath = join(mount.root, relative(mount.mountPoint, resolved)).slice(1);
  const matches = liveAgents().flatMap((agent) =>
    entriesOf(agent)
      .filter((entry) => isMountOf(entry, mount))
      .map((entry) => ({ agent, found: { ...entry, relativePath } })),
  );
  // An agent lists a mount for a moment after it ends, and a new mount may have taken its device number.
  const match = matches.findLast(({ found }) => found.mountPoint === mount.mountPoint) ?? matches[0];
  if (match) return match;
  const where = quote(mount.mountPoint);
  if (mount.owner !== USER_ID)
    throw new EfcError('DENIED', `${where} was mounted by user ${mount.owner}. Run this as that user.`);
  throw new EfcError(
    'UNAVAILABLE',
    `No agent is running for ${where} here. Mount it again, which clears the dead mount. If a running container mounted it, run this there instead.`,
  );
}

/** The mount that holds `path`, which need not exist. */
export async function findMount(path: string): Promise<FoundMount> {
  return (await locate(path)).found;
}

async function control(path: string, requestFor: (device: string) => ControlRequest): Promise<Outcome> {
  const { agent, found } = await locate(path);
  const outcome = await ask(agent.home.controlSocket, requestFor(found.device));
  if (outcome) return outcome;
  throw new EfcError('UNAVAILABLE', `The supervisor of ${quote(found.mountPoint)} has ended. Unmount and mount again.`);
}

/** Changes a live mount's options. `NAME=` resets one. On failure the mount keeps the previous ones. */
export function update(mountPoint: string, optionStrings: readonly string[]): Promise<Outcome> {
  return control(mountPoint, (device) => ({ method: 'update', device, optionStrings, cwd: process.cwd() }));
}

/** Undoes the latest update that has not been undone. */
export function rollback(mountPoint: string): Promise<Outcome> {
  return control(mountPoint, (device) => ({ method: 'rollback', device }));
}

/** Replaces the serving process with one from the installation that the caller runs from. */
export function restart(mountPoint: string): Promise<Outcome> {
  return control(mountPoint, (device) => ({ method: 'restart', device, installation: THIS_INSTALLATION }));
}
