import { spawnSync } from 'node:child_process';
import { opendir } from 'node:fs/promises';
import { hasCode, messageOf } from '../../agent/errors.ts';
import { badInput } from '../../agent/options/bad-input.ts';
import { detach } from '../../agent/supervisor/kernel-mount.ts';
import { FILE_SYSTEM_TYPE, mountAt } from '../../agent/supervisor/mount-table.ts';

/** A dead mount answers at once. The probe times this itself, since starting Node on a busy machine can take longer. */
const ANSWER_LIMIT_MS = 5000;
const PROBE_LIMIT_MS = 60_000;
/** statfs, unlike stat, is never answered from the kernel's cache. An exit would wait for it. */
const PROBE = `
  fs.statfs(process.argv[1], (error) => process.stdout.write(error?.code ?? ''));
  setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${ANSWER_LIMIT_MS}).unref();`;

/** Asks from another process, which can be killed if the mount neither answers nor fails. */
function isDead(mountPoint: string): boolean {
  const limits = { timeout: PROBE_LIMIT_MS, killSignal: 'SIGKILL', encoding: 'utf8' } as const;
  const { stdout } = spawnSync(process.execPath, ['-e', PROBE, mountPoint], limits);
  return stdout === 'ENOTCONN' || stdout === 'ECONNABORTED';
}

async function isEmpty(path: string): Promise<boolean> {
  try {
    await using directory = await opendir(path);
    return (await directory.read()) === null;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) throw badInput(`The mount point ${path} does not exist. Create it with mkdir -p.`);
    if (hasCode(error, 'ENOTDIR')) throw badInput(`The mount point ${path} is not a directory. Choose a directory.`);
    throw badInput(`Cannot read the mount point ${path} (${messageOf(error)}). Choose another directory.`);
  }
}

/** Clears a dead mount of ours from `path`, and refuses a directory that is missing or in use. */
export async function prepareMountPoint(path: string, warn: (text: string) => void): Promise<void> {
  for (let top = mountAt(path); top?.type === FILE_SYSTEM_TYPE; top = mountAt(path)) {
    if (!isDead(path))
      throw badInput(`${top.source} is already mounted on ${path}. Unmount it, or choose another directory.`);
    await detach(path);
    warn(`Cleared a dead mount from ${path}.`);
  }
  if (!(await isEmpty(path))) {
    throw badInput(
      `The mount point ${path} is not empty, and a mount would hide its files. Choose an empty directory.`,
    );
  }
}
