import { readFileSync } from 'node:fs';
import { readlink } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { badInput, quote } from '../options/bad-input.ts';
import { isWithin } from '../options/settings.ts';

export const SUBTYPE = 'aliyun-alinas-efc';
export const FILE_SYSTEM_TYPE: string = `fuse.${SUBTYPE}`;

/** The kernel's own limit. */
const MAX_LINKS = 40;

export interface KernelMount {
  readonly device: string;
  /** The directory of the file system that shows at the mount point: `/`, except for a bind mount. */
  readonly root: string;
  readonly mountPoint: string;
  readonly type: string;
  readonly source: string;
  /** The user who made a FUSE mount. */
  readonly owner: number;
}

/** The mounts that this process sees, oldest first. Reading them touches none. */
export function readMountTable(): KernelMount[] {
  const lines = readFileSync('/proc/self/mountinfo', 'utf8').split('\n').slice(0, -1);
  return lines.map((line) => {
    const fields = line
      .split(' ')
      .map((field) => field.replace(/\\([0-7]{3})/g, (_, code) => String.fromCharCode(Number.parseInt(code, 8))));
    const [, , device = '', root = '', mountPoint = ''] = fields;
    const [type = '', source = '', options = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    return { device, root, mountPoint, type, source, owner: Number(/\buser_id=(\d+)/.exec(options)?.[1] ?? 0) };
  });
}

/** The mount on top at exactly this resolved path. */
export function mountAt(path: string): KernelMount | undefined {
  return readMountTable().findLast((mount) => mount.mountPoint === path);
}

/** The innermost mount that holds this resolved path. */
export function mountHolding(path: string, table: readonly KernelMount[]): KernelMount | undefined {
  const above = table.filter((mount) => isWithin(path, mount.mountPoint));
  return above.sort((a, b) => a.mountPoint.length - b.mountPoint.length).at(-1);
}

/** Like realpath(3), but the path need not exist, and it never looks inside one of our mounts, which may be dead. */
export async function resolvePath(path: string): Promise<string> {
  const table = readMountTable();
  const rest = (isAbsolute(path) ? path : `${process.cwd()}/${path}`).split('/');
  let resolved = '/';
  let links = 0;
  for (let name = rest.shift(); name !== undefined; name = rest.shift()) {
    resolved = join(resolved, name);
    // Our mounts have no symbolic links.
    if (mountHolding(resolved, table)?.type === FILE_SYSTEM_TYPE) continue;
    const target = await readlink(resolved).catch(() => undefined);
    if (target === undefined) continue;
    if (++links > MAX_LINKS) throw badInput(`${quote(path)} is a loop of symbolic links. Correct them.`);
    resolved = isAbsolute(target) ? '/' : dirname(resolved);
    rest.unshift(...target.split('/'));
  }
  return resolved;
}
