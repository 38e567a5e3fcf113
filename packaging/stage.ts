import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { commandLinks, PACKAGED_HOME, SYSTEMD_UNITS, type SystemLink } from '../cli/system-links.ts';
import { PACKAGE_ROOT, readManifest } from '../cli/this-package.ts';

export const PAYLOAD_DIR: string = `${PACKAGED_HOME}/payload`;
export const DOC_DIR = '/usr/share/doc/efc-agent';
export const UNIT_DIR = '/usr/lib/systemd/system';
export const COMMANDS: readonly SystemLink[] = commandLinks('/usr/sbin', '/usr/bin');

const RUNTIME = `node_modules/node-linux-${process.arch}`;
const LICENCE_FILE = /^(licen[cs]e|notice|copying)/i;

/** Parts of a dependency that never run on this kind of host. */
const UNUSED = new RegExp(
  [
    String.raw`\.(map|md|[cm]?ts)$`,
    `^${RUNTIME}/(include|share)$`,
    `/prebuilds/(?!linux-${process.arch}(/|$))`,
    String.raw`/musl_\w+$|\.musl\.node$`,
  ].join('|'),
);

interface Locked {
  readonly version: string;
  readonly license?: string;
  readonly dev?: boolean;
  readonly optional?: boolean;
}

/** By path. Optional packages for other platforms are in the lockfile but not on disk. */
function productionPackages(): [string, Locked][] {
  const lock: { packages: Record<string, Locked> } = JSON.parse(
    readFileSync(join(PACKAGE_ROOT, 'package-lock.json'), 'utf8'),
  );
  const packages = Object.entries(lock.packages).filter(([path, { dev, optional }]) => {
    return path !== '' && !dev && (!optional || path === RUNTIME || existsSync(join(PACKAGE_ROOT, path)));
  });
  for (const [path, { version }] of packages) {
    const dir = join(PACKAGE_ROOT, path);
    if (existsSync(dir) && readManifest(dir).version === version) continue;
    throw new Error(`${path} is not at the locked version ${version}. Run 'npm ci'.`);
  }
  return packages;
}

function copyDependency(path: string, payload: string): void {
  const from = join(PACKAGE_ROOT, path);
  cpSync(from, join(payload, path), {
    recursive: true,
    // Nested packages have lockfile entries of their own.
    filter: (file) =>
      file !== join(from, 'node_modules') &&
      (LICENCE_FILE.test(basename(file)) || !UNUSED.test(relative(PACKAGE_ROOT, file))),
  });
}

function noticeOf(path: string, { version, license }: Locked): string {
  const dir = join(PACKAGE_ROOT, path);
  const texts = readdirSync(dir, { withFileTypes: true })
    .filter((entry) => entry.isFile() && LICENCE_FILE.test(entry.name))
    .map((entry) => readFileSync(join(dir, entry.name), 'utf8').trim());
  const heading = `==== ${readManifest(dir).name} ${version}${license ? ` (${license})` : ''}`;
  return [heading, ...texts].join('\n\n');
}

/** Lays out under `root` the files that both packages install. */
export function stage(root: string): void {
  const copy = (file: string, to: string): void =>
    cpSync(join(PACKAGE_ROOT, file), join(root, to), { recursive: true });
  for (const file of [...readManifest().files, 'package.json']) {
    if (file !== 'docs') copy(file, join(PAYLOAD_DIR, file));
  }
  const packages = productionPackages();
  for (const [path] of packages) copyDependency(path, join(root, PAYLOAD_DIR));

  for (const { path, file } of COMMANDS) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    symlinkSync(join(PACKAGED_HOME, 'current', file), join(root, path));
  }
  for (const unit of SYSTEMD_UNITS) copy(`systemd/${unit}`, join(UNIT_DIR, unit));
  for (const file of ['README.md', 'docs', 'systemd/example.conf']) copy(file, join(DOC_DIR, basename(file)));
  copy('LICENSE', join(DOC_DIR, 'copyright'));
  const notices = packages.map(([path, locked]) => noticeOf(path, locked));
  writeFileSync(join(root, DOC_DIR, 'third-party-licences'), `${notices.join('\n\n\n')}\n`);
}
