import { mkdir, rm, stat } from 'node:fs/promises';
import type { MountConfig } from '../agent.ts';
import { EfcError } from '../errors.ts';
import type { GivenOptions } from '../options/parse-options.ts';
import type { Source } from '../options/source.ts';
import type { Options } from '../options/table.ts';
import type { MountRecord } from './agent-home.ts';
import type { MountRequest } from './control.ts';
import { HeldConnection } from './held-connection.ts';
import { detachEverywhere, mountFuse } from './kernel-mount.ts';
import { mountAt } from './mount-table.ts';
import type { ServerProcess } from './server-process.ts';
import { within } from './wait.ts';

/** The root's attributes need no request to the bucket, so only a broken server takes this long. */
const FIRST_ANSWER_MS = 30_000;

type Paths = Pick<MountConfig, 'stateDir' | 'apiSocket'>;

/** One mount of an agent, from mount(2) until the kernel ends its connection. */
export class HeldMount {
  readonly source: Source;
  readonly connection: HeldConnection;
  readonly record: MountRecord;
  readonly #paths: Paths;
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

  prepare(): Promise<void> {
    return mkdir(this.#paths.stateDir, 0o700);
  }

  serveOn(server: ServerProcess, options: Options, afterKill = false): Promise<void> {
    const { mountPoint, prefix, device } = this.record;
    return server.serve({ mountPoint, prefix, options, ...this.#paths }, device, this.connection.fd, afterKill);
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
    for (const path of Object.values(this.#paths)) await rm(path, { recursive: true, force: true, maxRetries: 3 });
  }
}
