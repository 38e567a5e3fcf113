import { existsSync, lstatSync, mkdirSync, readlinkSync, realpathSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { hasCode } from '../../agent/errors.ts';
import { CommandError, EXIT } from '../exit.ts';
import { printJson, printTable } from '../output.ts';
import { commandLinks, PACKAGED_HOME, SYSTEMD_UNITS, type SystemLink } from '../system-links.ts';
import { PACKAGE_ROOT, readManifest } from '../this-package.ts';

export interface InstallFlags {
  readonly root?: string;
  readonly json?: boolean;
}

interface Step {
  readonly action: 'linked' | 'removed' | 'kept' | 'absent';
  readonly path: string;
}

function systemLinks(root: string): SystemLink[] {
  const units = SYSTEMD_UNITS.map((unit) => ({
    path: `/usr/local/lib/systemd/system/${unit}`,
    file: `systemd/${unit}`,
  }));
  const links = [...commandLinks('/sbin', '/usr/local/bin'), ...units];
  return links.map(({ path, file }) => ({ path: join(resolve(root), path), file }));
}

function isCopyOfThisProduct(root: string): boolean {
  try {
    return readManifest(root).name === readManifest().name;
  } catch {
    return false;
  }
}

/** `ours` is an absolute link into any copy of this product, even a deleted one. npm's own links are relative. */
function ownerOf({ path, file }: SystemLink): 'nobody' | 'ours' | 'package' | 'other' {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return 'nobody';
  if (!stats.isSymbolicLink()) return 'other';
  const target = readlinkSync(path);
  if (target.startsWith(`${PACKAGED_HOME}/`)) return 'package';
  if (!isAbsolute(target) || !target.endsWith(`/${file}`)) return 'other';
  const root = target.slice(0, -file.length);
  return isCopyOfThisProduct(root) || !existsSync(root) ? 'ours' : 'other';
}

function leadsHere({ path, file }: SystemLink): boolean {
  return existsSync(path) && realpathSync(path) === join(PACKAGE_ROOT, file);
}

function refusePackaged(links: readonly SystemLink[]): void {
  if (!PACKAGE_ROOT.startsWith(`${PACKAGED_HOME}/`) && !links.some((link) => ownerOf(link) === 'package')) return;
  throw new CommandError(EXIT.FAILED, 'the efc-agent system package owns these commands. Use apt or dnf to change it.');
}

function createLink({ path, file }: SystemLink): void {
  mkdirSync(dirname(path), { recursive: true });
  // A rename leaves no moment at which mount(8) finds no helper.
  const temporary = `${path}.${process.pid}`;
  symlinkSync(join(PACKAGE_ROOT, file), temporary);
  renameSync(temporary, path);
}

function apply(links: readonly SystemLink[], flags: InstallFlags, act: (link: SystemLink) => Step['action']): void {
  try {
    const steps = links.map((link): Step => ({ action: act(link), path: link.path }));
    if (flags.json) printJson(steps);
    else printTable(steps.map(({ action, path }) => [action, path]));
  } catch (error) {
    if (!hasCode(error, 'EACCES')) throw error;
    throw new CommandError(EXIT.FAILED, 'changing the system directories needs root. Run it again with sudo.');
  }
}

export function install(flags: InstallFlags): void {
  const links = systemLinks(flags.root ?? '/');
  refusePackaged(links);
  const taken = links.filter((link) => ownerOf(link) === 'other' && !leadsHere(link)).map((link) => link.path);
  if (taken.length > 0) {
    throw new CommandError(
      EXIT.FAILED,
      `nothing was installed, because other software owns ${taken.join(', ')}. ` +
        "Remove that software first (Alibaba's client is the package aliyun-alinas-utils).",
    );
  }
  apply(links, flags, (link) => {
    if (leadsHere(link)) return 'kept';
    createLink(link);
    return 'linked';
  });
}

export function uninstall(flags: InstallFlags): void {
  const links = systemLinks(flags.root ?? '/');
  refusePackaged(links);
  apply(links, flags, (link) => {
    const owner = ownerOf(link);
    if (owner !== 'ours') return owner === 'nobody' ? 'absent' : 'kept';
    rmSync(link.path);
    return 'removed';
  });
}
