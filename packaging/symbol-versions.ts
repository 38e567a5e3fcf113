import { execFileSync } from 'node:child_process';

/** The newest symbol versions on Alibaba Cloud Linux 3 (glibc 2.32, GCC 10), the oldest system that is supported. */
const NEWEST_AVAILABLE: Readonly<Record<string, string>> = {
  GLIBC: '2.32',
  GLIBCXX: '3.4.28',
  CXXABI: '1.3.12',
  GCC: '7.0.0',
};

/** What the packages' dependencies on glibc, libstdc++ and libgcc provide. */
const BASE_LIBRARY = /^(libc|libm|libdl|librt|libpthread|libstdc\+\+|libgcc_s|ld-linux-[\w-]+)\.so\.\d+$/;

const byVersion = new Intl.Collator('en', { numeric: true }).compare;

/** Returns the newest version of each symbol family that the binary needs, or throws if the oldest system lacks one. */
export function checkSymbolVersions(binary: string): string[] {
  const report = execFileSync('readelf', ['--wide', '--dynamic', '--version-info', binary], {
    encoding: 'utf8',
    env: { ...process.env, LC_ALL: 'C' },
    maxBuffer: Number.POSITIVE_INFINITY,
  });
  for (const [, library = ''] of report.matchAll(/Shared library: \[(.+)\]/g)) {
    if (!BASE_LIBRARY.test(library))
      throw new Error(`${binary} needs ${library}, which the packages do not depend on.`);
  }
  const needed = new Map<string, string>();
  for (const [, family = '', version = ''] of report.matchAll(/Name: ([A-Z]+)_(\S+)\s+Flags:/g)) {
    const available = NEWEST_AVAILABLE[family];
    if (available === undefined || byVersion(version, available) > 0) {
      throw new Error(
        `${binary} needs ${family}_${version}, which Alibaba Cloud Linux 3 lacks. Use a build made for glibc 2.32.`,
      );
    }
    if (byVersion(version, needed.get(family) ?? '') > 0) needed.set(family, version);
  }
  return [...needed].map(([family, version]) => `${family}_${version}`).sort();
}
