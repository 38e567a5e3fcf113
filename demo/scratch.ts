import { spawnSync } from 'node:child_process';
import { chmodSync, chownSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, rmdirSync, statSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { listMounts } from '../agent/supervisor/client.ts';
import { eventually } from './eventually.ts';
import { childrenOf, isRunning, mountsUnder } from './processes.ts';
import { runOrThrow } from './run.ts';

/** The product promises to be gone in 10 s. The rest is for a loaded machine. */
const EXIT_TIMEOUT_MS = 20_000;

function unmountCommand(path: string, lazy: boolean): [string, string[]] {
  if (process.getuid?.() === 0) return ['umount', [lazy ? '-cl' : '-c', path]];
  return ['fusermount3', [lazy ? '-uz' : '-u', path]];
}

/**
 * A mount namespace that someone made meanwhile holds a copy of the mount, which would keep its agent alive.
 * Removing the mount point detaches every copy.
 */
function renewMountPoint(path: string): void {
  if (mountsUnder(path).length > 0) return;
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isDirectory() || readdirSync(path).length > 0) return;
  rmdirSync(path);
  mkdirSync(path);
  chmodSync(path, stats.mode);
  chownSync(path, stats.uid, stats.gid);
}

export async function unmount(path: string): Promise<void> {
  await runOrThrow(...unmountCommand(path, false));
  renewMountPoint(path);
}

const open = new Set<Scratch>();
process.on('exit', () => {
  for (const scratch of open) scratch.detachMounts();
});

/** A temporary directory, with everything that was mounted in it or started for it. `close` leaves nothing behind. */
export class Scratch {
  readonly dir: string = realpathSync(mkdtempSync(`${tmpdir()}/efc-`));
  readonly #cleanUps: (() => unknown)[] = [];
  readonly #daemons = new Set<number>();
  #made = 0;
  #closing: Promise<void> | undefined;

  constructor() {
    // Ordinary users read mounts that root made.
    chmodSync(this.dir, 0o755);
    open.add(this);
  }

  makeDir(name: string): string {
    const path = `${this.dir}/${name}-${++this.#made}`;
    mkdirSync(path);
    return path;
  }

  /** Runs after the mounts have gone, the newest first. */
  defer(cleanUp: () => unknown): void {
    this.#cleanUps.unshift(cleanUp);
  }

  /** Names a process that must end by itself once the mounts have gone. */
  expectExit(pid: number): void {
    this.#daemons.add(pid);
  }

  detachMounts(): void {
    for (const path of mountsUnder(this.dir)) {
      spawnSync(...unmountCommand(path, true));
      renewMountPoint(path);
    }
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const own = mountsUnder(this.dir);
    const mounts = await listMounts().catch(() => []);
    for (const { mountPoint, supervisorPid } of mounts) if (own.includes(mountPoint)) this.#daemons.add(supervisorPid);
    // An agent that is shared with a mount elsewhere stays.
    for (const { mountPoint, supervisorPid } of mounts)
      if (!own.includes(mountPoint)) this.#daemons.delete(supervisorPid);
    const pids = [...this.#daemons].filter(isRunning).flatMap((pid) => [pid, ...childrenOf(pid)]);
    this.detachMounts();
    await eventually(() => !pids.some(isRunning), EXIT_TIMEOUT_MS).catch(() => {});
    const stuck = pids.filter(isRunning);
    for (const pid of stuck) process.kill(pid, 'SIGKILL');
    for (const cleanUp of this.#cleanUps) await cleanUp();
    open.delete(this);
    if (mountsUnder(this.dir).length > 0) throw new Error(`could not unmount ${mountsUnder(this.dir).join(', ')}`);
    await rm(this.dir, { recursive: true, force: true, maxRetries: 5 });
    if (stuck.length > 0) throw new Error(`processes ${stuck.join(', ')} outlived their mounts. Is a file still open?`);
  }
}
