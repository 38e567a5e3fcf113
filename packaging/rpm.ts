import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { PACKAGED_HOME } from '../cli/system-links.ts';
import type { Manifest } from '../cli/this-package.ts';
import { maintainerScript } from './maintainer-script.ts';
import { COMMANDS, DOC_DIR, UNIT_DIR } from './stage.ts';

function specOf({ name, version, description, license }: Manifest): string {
  const script = (step: Parameters<typeof maintainerScript>[0]): string =>
    maintainerScript(step, version).replaceAll('%', '%%');
  // The release is made in %posttrans, because during %post the old version's files are still in the payload.
  return `Name: ${name}
Version: ${version}
Release: 1
Summary: ${description}
License: ${license}
AutoReqProv: no
Requires: glibc >= 2.32, libstdc++ >= 10, libgcc
Recommends: fuse3, libisal.so.2()(64bit)
Conflicts: aliyun-alinas-utils

%description
Provides mount.alinas and efc-cli, and carries its own Node runtime.

%pre
${script('before_install')}
%posttrans
${script('after_install')}
%postun
${script('after_remove')}
%files
%defattr(-,root,root,-)
${PACKAGED_HOME}
${COMMANDS.map(({ path }) => path).join('\n')}
${UNIT_DIR}/*
${DOC_DIR}
`;
}

/** Packs the staged tree, which rpmbuild then deletes, and returns the package's path. */
export function buildRpm(root: string, manifest: Manifest, outDir: string): string {
  const scratch = dirname(root);
  const spec = join(scratch, 'package.spec');
  writeFileSync(spec, specOf(manifest));
  const file = `${manifest.name}-${manifest.version}-1.${process.arch === 'x64' ? 'x86_64' : 'aarch64'}.rpm`;
  const macros = {
    _topdir: scratch,
    _dbpath: join(scratch, 'db'),
    _rpmdir: outDir,
    _rpmfilename: file,
    _binary_payload: 'w6.gzdio',
    // Their links would collide with those of any other package that carries the same Node.
    _build_id_links: 'none',
  };
  const defines = Object.entries(macros).flatMap(([name, value]) => ['--define', `${name} ${value}`]);
  execFileSync('rpmbuild', ['-bb', '--quiet', '--buildroot', root, ...defines, spec], { stdio: 'pipe' });
  return join(outDir, file);
}
