import type { Finding } from '../doctor/finding.ts';
import { checkHost } from '../doctor/host-checks.ts';
import { checkMount } from '../doctor/mount-checks.ts';
import { EXIT } from '../exit.ts';
import { ownMountPoints } from '../locate.ts';
import { printJson, printLine, printTable } from '../output.ts';

function printFindings(heading: string, findings: readonly Finding[]): void {
  printLine(heading);
  printTable(
    findings.flatMap(({ level, check, detail, cure }) => [
      [`  ${level === 'ok' ? 'ok  ' : level.toUpperCase()}`, check, detail],
      ...(cure === undefined ? [] : [['', '', `Cure: ${cure}`]]),
    ]),
  );
}

export async function doctor(path: string | undefined, flags: { readonly json?: boolean }): Promise<void> {
  const chosen = path === undefined ? ownMountPoints() : [path];
  const host = checkHost();
  const mounts = await Promise.all(chosen.map(async (dir) => ({ path: dir, findings: await checkMount(dir) })));
  const healthy = [...host, ...mounts.flatMap(({ findings }) => findings)].every(({ level }) => level !== 'fail');
  if (!healthy) process.exitCode = EXIT.FAILED;
  if (flags.json) return printJson({ healthy, host, mounts });

  printFindings('This host', host);
  for (const mount of mounts) printFindings(mount.path, mount.findings);
  if (mounts.length === 0) printLine("This user has no mounts. 'efc-cli demo' tries three mounts on a local bucket.");
}
