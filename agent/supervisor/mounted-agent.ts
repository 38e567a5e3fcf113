import type { Logger } from 'pino';
import { messageOf } from '../errors.ts';
import type { GivenOptions } from '../options/parse-options.ts';
import type { Settings } from '../options/settings.ts';
import type { Source } from '../options/source.ts';
import type { Options } from '../options/table.ts';
import type { AgentHome } from './agent-home.ts';
import type { MountRequest } from './control.ts';
import { HeldMount } from './held-mount.ts';
import { raiseReadAhead } from './kernel-mount.ts';
import { ServerKeeper, type ServerPlan } from './server-keeper.ts';
import { ServerProcess, type ServerSurroundings } from './server-process.ts';
import { type Installation, SERVER_PROTOCOL_VERSION } from './server-protocol.ts';
import { refuseOthersDirectories, refusePathsInside, settingsFor, withAgentOptions } from './setup.ts';
import { claimsOf, sharingTerms, type Terms } from './sharing.ts';
import { unlessAborted } from './wait.ts';

/** All that an update or a restart can change. */
export interface Setup {
  readonly installation: Installation;
  /** The agent-wide options as given, and the source that they were given with. */
  readonly source: Source;
  readonly given: GivenOptions;
  /** Each mount's options as given. Only the per-mount ones count. */
  readonly mounts: Map<HeldMount, GivenOptions>;
}

export interface AgentSurroundings extends ServerSurroundings {
  readonly home: AgentHome;
  readonly tmpfsDir: string;
}

/** The mounts that share a serving process, and the options that it runs with. */
export class MountedAgent {
  readonly #surroundings: AgentSurroundings;
  readonly #log: Logger;
  readonly #keeper: ServerKeeper;
  readonly mounts: Set<HeldMount> = new Set();
  #mountCount = 0;
  setup: Setup;

  constructor(setup: Setup, surroundings: AgentSurroundings) {
    this.setup = setup;
    this.#surroundings = surroundings;
    this.#log = surroundings.log;
    const readers = {
      failTakenRequests: (): void => this.#onConnections('failTakenRequests'),
      failWaitingRequests: (): void => this.#onConnections('failWaitingRequests'),
    };
    this.#keeper = new ServerKeeper(readers, this.#log);
  }

  get isServing(): boolean {
    return this.#keeper.isServing;
  }

  get terms(): Terms | undefined {
    return sharingTerms(this.#settings(this.setup), this.#surroundings.environment);
  }

  givenOf(mount: HeldMount, setup: Setup = this.setup): GivenOptions {
    return withAgentOptions(setup.mounts.get(mount) ?? {}, setup.given);
  }

  optionsOf(mount: HeldMount, setup: Setup = this.setup): Options {
    return settingsFor(setup.source, this.givenOf(mount, setup)).options;
  }

  /** Checks and starts everything before mount(2), so that a failure leaves nothing mounted. */
  async add(request: MountRequest, signal: AbortSignal): Promise<void> {
    const { options, origin } = this.#settings(this.setup);
    await refusePathsInside([request.mountPoint], options);
    const check = (server: ServerProcess): Promise<void> =>
      server.call({ method: 'check', origin, prefixes: [request.source.prefix] });
    if (this.#keeper.plan) await unlessAborted(this.#keeper.current().then(check), signal);
    else await this.#keeper.switchTo(this.#plan(this.setup), check, signal);

    const server = await this.#keeper.current();
    const { home, tmpfsDir } = this.#surroundings;
    const name = `mount-${++this.#mountCount}`;
    const mount = await HeldMount.mount(request, {
      stateDir: `${tmpfsDir}/${name}`,
      apiSocket: `${home.dir}/${name}.sock`,
    });
    try {
      await mount.prepare();
      this.setup.mounts.set(mount, request.given);
      this.mounts.add(mount);
      await unlessAborted(
        mount.serveOn(server, this.optionsOf(mount)).then(() => mount.untilReadable()),
        signal,
      );
      await raiseReadAhead(mount.record.device).catch((error) => {
        this.#log.info(`The kernel's read-ahead stays at its default: ${messageOf(error)}`);
      });
      this.#publish();
    } catch (error) {
      await this.#unmount(mount);
      await this.#release(mount);
      throw error;
    }
    this.#log.info({ mountPoint: request.mountPoint, source: request.source.text }, 'Mounted.');
  }

  /** Applies a setup that differs only in live options. */
  async retune(setup: Setup): Promise<void> {
    const server = await this.#keeper.current();
    const { options } = this.#settings(setup);
    // A server that crashes during the call must come back with the options that stay in force: the old ones.
    await server.call({ method: 'retune', options }).catch(async (error) => {
      await server.call({ method: 'retune', options: this.#settings(this.setup).options }).catch(() => {});
      throw error;
    });
    this.#keeper.plan = this.#plan(setup);
    this.#adopt(setup);
  }

  /** Replaces the serving process. On failure the previous setup is serving again by the time that this rejects. */
  async replace(setup: Setup, signal: AbortSignal): Promise<void> {
    const { options, origin } = this.#settings(setup);
    await refusePathsInside(
      [...this.mounts].map((mount) => mount.record.mountPoint),
      options,
    );
    for (const mount of this.mounts) mount.requireState();
    if (setup.given !== this.setup.given) refuseOthersDirectories(this.#surroundings.home.id, options);
    // An unchanged origin is not asked, so that a mount can be tuned and upgraded while the bucket is down.
    const isSameOrigin = JSON.stringify(origin) === JSON.stringify(this.#settings(this.setup).origin);
    const prefixes = isSameOrigin ? [] : [...this.mounts].map((mount) => mount.source.prefix);
    try {
      await this.#keeper.switchTo(
        this.#plan(setup),
        (next) => next.call({ method: 'check', origin, prefixes }),
        signal,
      );
    } catch (error) {
      await unlessAborted(this.#keeper.current(), signal).catch(() => {});
      throw error;
    }
    this.#adopt(setup);
  }

  /** Lets go of the mounts that have been unmounted. They leave `mounts` before this first waits. */
  async releaseEnded(): Promise<void> {
    const ended = [...this.mounts].filter((mount) => mount.connection.hasEnded());
    if (ended.length === 0) return;
    for (const { record } of ended) this.#log.info({ mountPoint: record.mountPoint }, 'Unmounted.');
    const released = Promise.all(ended.map((mount) => this.#release(mount)));
    this.#publish();
    await released;
  }

  /** Unmounts before it stops the server, so that no path ever leads to a dead mount. */
  async close(): Promise<void> {
    for (const mount of this.mounts) await this.#unmount(mount);
    await this.#keeper.stop(true);
    await Promise.all([...this.mounts].map((mount) => this.#release(mount)));
  }

  #settings({ source, given }: Setup): Settings {
    return settingsFor(source, given);
  }

  #plan(setup: Setup): ServerPlan {
    const { options, origin } = this.#settings(setup);
    const { home, tmpfsDir, logFile } = this.#surroundings;
    const paths = { memoryTierDir: `${tmpfsDir}/memory`, stateDir: `${home.dir}/state`, logFile };
    const greeting = { version: SERVER_PROTOCOL_VERSION, agentId: home.id, logFile, logLevel: options.log_level };
    return {
      spawn: (): ServerProcess => new ServerProcess(setup.installation, options.cpus, this.#surroundings),
      load: (server: ServerProcess): Promise<void> => server.call({ method: 'load', ...greeting }),
      start: (server: ServerProcess, predecessor: ServerProcess | undefined): Promise<void> => {
        const config = { options, origin, ...paths, supervisorPid: process.pid, recovering: predecessor !== undefined };
        return server.call({ method: 'start', config, inherited: predecessor?.credentials });
      },
      serveMounts: async (server: ServerProcess, afterKill: boolean): Promise<void> => {
        for (const mount of this.mounts) await mount.serveOn(server, this.optionsOf(mount, setup), afterKill);
      },
    };
  }

  #adopt(setup: Setup): void {
    this.setup = setup;
    this.#log.level = this.#settings(setup).options.log_level;
    try {
      this.#publish();
    } catch (error) {
      this.#log.warn(`The change is in force, but other commands may not see it: ${messageOf(error)}`);
    }
  }

  #publish(): void {
    this.#surroundings.home.writeRecord({
      supervisorPid: process.pid,
      logFile: this.#surroundings.logFile,
      terms: this.terms,
      claims: claimsOf(this.#settings(this.setup)),
      mounts: [...this.mounts].map((mount) => mount.record),
    });
  }

  #onConnections(action: 'failTakenRequests' | 'failWaitingRequests'): void {
    for (const { connection, record } of this.mounts) {
      try {
        connection[action]();
      } catch (error) {
        this.#log.error(`Cannot fail the requests of ${record.mountPoint}: ${messageOf(error)}`);
      }
    }
  }

  #unmount(mount: HeldMount): Promise<void> {
    return mount.unmount().catch((error) => this.#log.error(`Cannot unmount: ${messageOf(error)}`));
  }

  async #release(mount: HeldMount): Promise<void> {
    this.mounts.delete(mount);
    this.setup.mounts.delete(mount);
    await mount.release();
  }
}
