import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Manifest } from '../cli/this-package.ts';
import { maintainerScript } from './maintainer-script.ts';

/** Packs the staged tree and returns the package's path. */
export function buildDeb(root: string, { name, version, description }: Manifest, outDir: string): string {
  const architecture = process.arch === 'x64' ? 'amd64' : process.arch;
  const sizeKiB = Number.parseInt(execFileSync('du', ['-sk', root], { encoding: 'utf8' }), 10);
  const control = `Package: ${name}
Version: ${version}
Architecture: ${architecture}
Maintainer: The ${name} contributors
Section: utils
Priority: optional
Installed-Size: ${sizeKiB}
Depends: libc6 (>= 2.32), libstdc++6 (>= 10), libgcc-s1
Recommends: fuse3, libisal2
Suggests: python3
Conflicts: aliyun-alinas-utils
Description: ${description}
 Provides mount.alinas and efc-cli, and carries its own Node runtime.
`;
  const meta = join(root, 'DEBIAN');
  mkdirSync(meta);
  writeFileSync(join(meta, 'control'), control);
  writeFileSync(join(meta, 'preinst'), maintainerScript('before_install', version), { mode: 0o755 });
  writeFileSync(join(meta, 'postinst'), maintainerScript('after_install', version), { mode: 0o755 });
  writeFileSync(join(meta, 'postrm'), maintainerScript('after_remove', version), { mode: 0o755 });
  const file = join(outDir, `${name}_${version}_${architecture}.deb`);
  // Every dpkg reads gzip, and xz is many times slower on the runtime.
  execFileSync('dpkg-deb', ['--root-owner-group', '-Zgzip', '-z6', '--build', root, file]);
  rmSync(meta, { recursive: true });
  return file;
}
