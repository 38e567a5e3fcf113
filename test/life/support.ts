import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { cp, symlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import type { Test } from 'tap';
import { MiB } from '../../agent/units.ts';
import { eventually, isRunning, PACKAGE_ROOT, seededBytes, type startBucket, tempDir } from '../support/index.ts';

/** The compiled client, so that `restart` names the compiled server as `efc-cli` does. */
export const client: typeof import('../../agent/supervisor/client.ts') = await import(
  `${PACKAGE_ROOT}/dist/agent/supervisor/client.js`
);

export const BIG = { size: 24 * MiB + 123, seed: 1 };
export const SMALL = { size: 2 * MiB + 1, seed: 2 };

/** Fills the bucket with what readers.py reads, and gives a local copy of it. */
export async function putReadersFiles(t: Test, bucket: Awaited<ReturnType<typeof startBucket>>) {
  const listed = Array.from({ length: 600 }, (_, i) => [`list/file-${i}`, { size: 100 + i, seed: 10 + i }] as const);
  const files = { big: BIG, small: SMALL, ...Object.fromEntries(listed) };
  const copy = tempDir(t);
  mkdirSync(`${copy}/list`);
  for (const [key, { size, seed }] of Object.entries(files)) writeFileSync(`${copy}/${key}`, seededBytes(seed, size));
  await bucket.putAll(files);
  return copy;
}

/** Starts the four verifying readers. `finish` stops them, asserts that they noticed nothing, and gives their reports. */
export async function startReaders(t: Test, dir: string, copy: string) {
  const child = spawn('python3', [`${import.meta.dirname}/readers.py`, dir, copy], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  t.teardown(() => child.stdin.end());
  await lines.next();
  return {
    async untilReading() {
      child.stdin.write('\n');
      await lines.next();
    },
    async finish() {
      child.stdin.end();
      const reports: Record<string, { checks: number }> = JSON.parse((await lines.next()).value);
      await lines.next();
      for (const [name, report] of Object.entries(reports)) {
        t.hasStrict(report, { wrong: 0, error: null }, `the ${name} reader got no error and no wrong byte`);
        t.ok(report.checks > 1, `the ${name} reader went on`);
      }
      return Object.values(reports);
    },
  };
}

/** A check that a mount's agent has left no state, on the tmpfs or elsewhere. Call it while the mount is up. */
export async function stateOf(dir: string) {
  const home = dirname((await client.findMount(dir)).apiSocket);
  const tmpfs = readlinkSync(`${home}/tmpfs`);
  return { home, tmpfs, isGone: () => !existsSync(home) && !existsSync(tmpfs) };
}

/** Another installation, which a test may break. */
export async function copyRelease(t: Test) {
  const release = tempDir(t);
  for (const part of ['bin', 'dist', 'package.json'])
    await cp(`${PACKAGE_ROOT}/${part}`, `${release}/${part}`, { recursive: true });
  await symlink(`${PACKAGE_ROOT}/node_modules`, `${release}/node_modules`);
  return release;
}

export function untilGone(pids: number[], timeoutMs?: number) {
  return eventually(() => !pids.some(isRunning), timeoutMs);
}
