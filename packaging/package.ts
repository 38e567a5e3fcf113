// Builds the .deb and the .rpm for this host's architecture from dist/ and the installed dependencies.
import { execFileSync, spawnSync } from 'node:child_process';
import { globSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { messageOf } from '../agent/errors.ts';
import { PACKAGE_ROOT, readManifest } from '../cli/this-package.ts';
import { buildDeb } from './deb.ts';
import { buildRpm } from './rpm.ts';
import { PAYLOAD_DIR, stage } from './stage.ts';
import { checkSymbolVersions } from './symbol-versions.ts';

function buildPackages(root: string): void {
  const missing = ['dpkg-deb', 'rpmbuild', 'readelf'].filter((tool) => spawnSync(tool, ['--version']).error);
  if (missing.length > 0) throw new Error(`${missing.join(' and ')} not found. Install dpkg, rpm and binutils.`);
  stage(root);
  // The checkout's modes follow its owner's umask, but everyone must be able to run the commands.
  execFileSync('chmod', ['-R', 'u+w,go-w,a+rX', root]);
  const payload = join(root, PAYLOAD_DIR);
  for (const binary of globSync(['**/*.node', 'node_modules/node-linux-*/bin/node'], { cwd: payload })) {
    console.log(`${basename(binary)} needs ${checkSymbolVersions(join(payload, binary)).join(', ')}`);
  }
  const outDir = join(PACKAGE_ROOT, 'build');
  mkdirSync(outDir, { recursive: true });
  // Both formats write a pre-release with a tilde.
  const manifest = { ...readManifest(), version: readManifest().version.replaceAll('-', '~') };
  console.log(buildDeb(root, manifest, outDir));
  console.log(buildRpm(root, manifest, outDir));
}

process.umask(0o022);
const scratch = mkdtempSync(join(tmpdir(), 'efc-package-'));
try {
  buildPackages(join(scratch, 'root'));
} catch (error) {
  console.error(`The packages were not built: ${messageOf(error)}`);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
