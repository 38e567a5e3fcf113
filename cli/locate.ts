import { isAbsolute } from 'node:path';
import { hasCode, messageOf } from '../agent/errors.ts';
import { type FoundMount, findMount } from '../agent/supervisor/client.ts';
import { FILE_SYSTEM_TYPE, readMountTable } from '../agent/supervisor/mount-table.ts';
import { CommandError, EXIT } from './exit.ts';

/** The live mount that holds `path`. A relative path starts from `from`, if given. */
export async function locate(path: string, from?: string): Promise<FoundMount> {
  // An unset shell variable must not come to mean the current directory.
  if (path === '' || from === '') throw new CommandError(EXIT.USAGE, "a path is empty. For this directory, write '.'.");
  try {
    return await findMount(from === undefined || isAbsolute(path) ? path : `${from}/${path}`);
  } catch (error) {
    const cause = hasCode(error, 'ENOENT') ? 'the current directory is gone. Give a full path.' : messageOf(error);
    throw new CommandError(EXIT.NO_AGENT, cause);
  }
}

/** EFC's paths start from the mount's root, so a directory inside the mount would mislead. */
export async function locateRoot(dir: string): Promise<FoundMount> {
  const mount = await locate(dir);
  if (mount.relativePath === '') return mount;
  throw new CommandError(EXIT.USAGE, `${dir} is not the root of its mount. Use -m ${mount.mountPoint}.`);
}

/** Where this user's mounts are, dead ones too, without their bind mounts. */
export function ownMountPoints(): string[] {
  const own = readMountTable().filter(({ type, owner }) => type === FILE_SYSTEM_TYPE && owner === process.geteuid?.());
  return own
    .filter((mount) => mount === own.find(({ device }) => device === mount.device))
    .map(({ mountPoint }) => mountPoint)
    .sort();
}
