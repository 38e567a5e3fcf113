import { closeSync, existsSync, mkdirSync } from 'node:fs';
import { mkdir, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { MountConfig } from '../agent.ts';
import { EfcError } from '../errors.ts';
import type { GivenOptions } from '../options/parse-options.ts';
import type { Source } from '../options/source.ts';
import type { Options } from '../options/table.ts';
import type { MountRecord } from './agent-home.ts';
import type { MountRequest } from './control.ts';
import { HeldConnection } from './held-connection.ts';
import { type HiddenTmpfs, makeHiddenTmpfs } from './hidden-tmpfs.ts';
import { detachEverywhere, mountFuse } from './kernel-mount.ts';
import { mountAt } from './mount-table.ts';
import { runtimeDir } from './runtime-dir.ts';
import type { ServerProcess } from './server-process.ts';
import { within } from './wait.ts';

/** The root's attributes need no request to the bucket, so only a broken server takes this long. */
const FIRST_ANSWER_MS = 30_000;
/** What a serving process leaves for the next. */
const STATE_FILES = ['connection', 'nodes'];

type Paths = Pick<MountConfig, 'stateDir' | 'apiSocket'>;

/** One mount of an agent, from mount(2) until the kernel ends its connection. */
export class HeldMount {
  readonly source: Source;
  readonly connection: HeldConnection;
  readonly record: MountRecord;
  readonly #paths: Paths;
  /** Holds the state in place of `#paths.stateDir`, where one is to be had. */
  #hidden: HiddenTmpfs | undefined;
  #wasServed = false;
  /** The options before each update, oldest first. */
  history: readonly GivenOptions[] = [];

  private constructor({ source, mountPoint }: MountRequest, paths: Paths, fuseFd: number) {
    this.source = source;
    this.#paths = paths;
    this.connection = new HeldConnection(fuseFd);
    const device = mountAt(mountPoint)?.device ?? '';
    this.record = { mountPoint, source: source.text, prefix: source.prefix, device, apiSocket: paths.apiSocket };
  }

  static async mount(request: MountRequest, paths: Paths): Promise<HeldMount> {
    const fuseFd = await mountFuse(request.source.text, request.mountPoint, request.generic);
    return new HeldMount(request, paths, fuseFd);
  }

  get #stateDir(): string {
    return this.#hidden?.path ?? this.#paths.stateDir;
  }

  async prepare(): Promise<void> {
    this.#hidden = makeHiddenTmpfs();
    if (!this.#hidden) await mkdir(this.#stateDir, 0o700);
  }

  /** A process that began with no state would give the ids of open files to other objects. */
  requireState(): void {
    if (!this.#wasServed || STATE_FILES.every((name) => existsSync(`${this.#stateDir}/${name}`))) return;
    throw new EfcError('UNAVAILABLE', `The mount's state in ${this.#stateDir} was deleted. Unmount and mount again.`);
  }

  async serveOn(server: ServerProcess, options: Options, afterKill = false): Promise<void> {
    const { mountPoint, prefix, device, apiSocket } = this.record;
    this.requireState();
    // Reads must outlast a cleaning of /run, so both directories are made again.
    runtimeDir();
    mkdirSync(dirname(apiSocket), { recursive: true, mode: 0o700 });
    const config = { mountPoint, prefix, options, apiSocket, stateDir: this.#stateDir };
    await server.serve(config, device, this.connection.fd, afterKill);
    this.#wasServed = true;
  }

  async untilReadable(): Promise<void> {
    const late = new EfcError(
      'UNAVAILABLE',
      `${this.record.mountPoint} does not answer. Try again with log_level=debug.`,
    );
    await within(stat(this.record.mountPoint), FIRST_ANSWER_MS, late);
  }

  /** The kernel reuses the device number of a connection that has ended, so that one is left alone. */
  async unmount(): Promise<void> {
    if (!this.connection.hasEnded()) await detachEverywhere(this.record.device);
  }

  async release(): Promise<void> {
    this.connection.close();
    if (this.#hidden) closeSync(this.#hidden.fd);
    this.#hidden = undefined;
    for (const path of Object.values(this.#paths)) await rm(path, { recursive: true, force: true, maxRetries: 3 });
  }
}
