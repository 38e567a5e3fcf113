import { FILE_SYSTEM_TYPE } from '../../agent/supervisor/mount-table.ts';
import { run } from '../../demo/run.ts';

// A mount point may have a line break in it, which findmnt escapes and printf restores.
const DROP_COPIES = `findmnt -rnt ${FILE_SYSTEM_TYPE} -o TARGET | grep -vxF "$KEEP" |
  while read -r dir; do umount -clni "$(printf %b "$dir")" 2>/dev/null || true; done`;

/**
 * Runs a script in a mount namespace of its own, so that what it mounts changes nothing for others. Of the product's
 * mounts it sees only `keep`: copies of other tests' mounts would also keep their agents from ending.
 */
export function inPrivateMounts(script: string, args: string[], keep: string[] = []) {
  const unshare = ['--mount', '--propagation=private', 'bash', '-ec', `${DROP_COPIES}\n${script}`, 'bash', ...args];
  return run('unshare', unshare, { env: { KEEP: keep.join('\n') } });
}
