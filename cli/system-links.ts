import { join } from 'node:path';

export interface SystemLink {
  /** Where the system looks. */
  readonly path: string;
  /** The file that it stands for, relative to the package's root. */
  readonly file: string;
}

/** The .deb and the .rpm keep their files here. */
export const PACKAGED_HOME = '/usr/lib/efc-agent';

export const SYSTEMD_UNITS: readonly string[] = ['efc-mount@.service', 'efc-warmup@.service', 'efc-warmup@.timer'];

/** mount(8) looks for helpers in /sbin alone, so `helperDir` does not follow the prefix. */
export function commandLinks(helperDir: string, binDir: string): SystemLink[] {
  return [
    { path: join(helperDir, 'mount.alinas'), file: 'bin/mount.alinas' },
    // `mount -o remount` asks for the helper of the type in /proc/mounts.
    { path: join(helperDir, 'mount.fuse.aliyun-alinas-efc'), file: 'bin/mount.alinas' },
    { path: join(binDir, 'efc-cli'), file: 'bin/efc-cli' },
    { path: join(binDir, 'aliyun-alinas-efc-cli'), file: 'bin/efc-cli' },
    { path: join(binDir, 'efc_runtime_ops.py'), file: 'efc_runtime_ops.py' },
  ];
}
