import { lstatSync, mkdirSync, readdirSync } from 'node:fs';
import { userInfo } from 'node:os';
import { EfcError, messageOf } from '../errors.ts';

export const USER_ID: number = process.geteuid?.() ?? userInfo().uid;
export const GROUP_ID: number = process.getegid?.() ?? userInfo().gid;

let chosen: string | undefined;

function isOwnDirectory(path: string): boolean {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  return stats?.isDirectory() === true && stats.uid === USER_ID && (stats.mode & 0o022) === 0;
}

export function agentIdsIn(path: string): string[] {
  return readdirSync(path).filter((name) => /^[0-9a-f]{12}$/.test(name));
}

/** A login makes the session's directory, and must not hide the agents that were started without one. */
function chooseForUser(): string {
  const session = `/run/user/${USER_ID}`;
  const [inSession, outside] = [`${session}/efc-agent`, `/tmp/efc-agent-${USER_ID}`];
  if (!isOwnDirectory(session)) return outside;
  return [inSession, outside].find((path) => isOwnDirectory(path) && agentIdsIn(path).length > 0) ?? inSession;
}

/**
 * Where this user's agents keep their state, created if need be. It depends on no environment variable, as mount(8)
 * and a login shell must agree on it, and it is short, as a socket's path holds only 107 bytes.
 */
export function runtimeDir(): string {
  chosen ??= USER_ID === 0 ? '/run/efc-agent' : chooseForUser();
  const path = chosen;
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw new EfcError(
      'UNAVAILABLE',
      `Cannot keep state in ${path} (${messageOf(error)}). Make it writable; with a read-only root, mount a tmpfs on /run.`,
    );
  }
  if (isOwnDirectory(path)) return path;
  throw new EfcError(
    'DENIED',
    `${path} is not a directory that only you can write to. Have it removed, or made yours with mode 700.`,
  );
}
