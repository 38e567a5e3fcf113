import { rm } from 'node:fs/promises';
import type { Logger } from 'pino';
import { messageOf } from '../errors.ts';
import { badInput } from '../options/bad-input.ts';
import { AgentHome } from './agent-home.ts';
import { restart, rollback, update } from './change-options.ts';
import type { ControlRequest, MountRequest, Outcome } from './control.ts';
import { listenForControl } from './control-server.ts';
import { createLog } from './log.ts';
import { chooseLogFile, LogFile } from './log-file.ts';
import { MountedAgent } from './mounted-agent.ts';
import { nameProcess } from './process-name.ts';
import { type ServerMessage, THIS_INSTALLATION } from './server-protocol.ts';
import { settingsFor } from './setup.ts';
import { agentEnvironment, canShare } from './sharing.ts';
import { within } from './wait.ts';

/** The server reports an unmount at once. This notices one while no server runs. */
const UNMOUNT_CHECK_MS = 500;
/** More than a person reads. The log has them all. */
const MAX_WARNINGS = 20;
/** Each mount holds descriptors and buffers in both processes. */
const MAX_MOUNTS = 256;
/** A stalled log disk must not keep the process alive. */
const FLUSH_LIMIT_MS = 1000;

const NOTHING: Outcome = { changed: [], restarted: false, warnings: [] };

type Place = Awaited<ReturnType<typeof AgentHome.create>> & { logFile: string };

/** Runs one agent from its first mount to its last unmount, taking one request at a time. */
export class Supervisor {
  readonly #home: AgentHome;
  readonly #logFile: LogFile;
  readonly #log: Logger;
  readonly #agent: MountedAgent;
  readonly #ending = new AbortController();
  readonly #end = Promise.withResolvers<void>();
  readonly #warnings = new Set<string>();
  #queue: Promise<unknown> = Promise.resolve();
  #requests = 0;
  /** Resolves when nothing of the agent is left but this process. */
  readonly ended: Promise<void> = this.#end.promise;
  /** Gets the warnings that come while no request waits for them. */
  onWarning: ((text: string) => void) | undefined;

  private constructor({ source, given }: MountRequest, { home, lock, tmpfsDir, logFile }: Place) {
    this.#home = home;
    this.#logFile = new LogFile(logFile);
    const level = settingsFor(source, given).options.log_level;
    this.#log = createLog('supervisor', level, this.#logFile, (text) => this.#warn(text));
    const onMessage = (message: ServerMessage): void => {
      if (message.type === 'warning') this.#warn(message.text);
      if (message.type === 'ended') this.#checkMounts();
      if (message.type === 'terminate') this.#endBySignal();
    };
    this.#agent = new MountedAgent(
      { installation: THIS_INSTALLATION, source, given, mounts: new Map() },
      { home, tmpfsDir, logFile, log: this.#log, lockFd: lock.fd, environment: agentEnvironment(), onMessage },
    );
  }

  /** Starts an agent with its first mount. A failure leaves nothing behind, but for a log that it points to. */
  static async start(mount: MountRequest, signal: AbortSignal): Promise<{ supervisor: Supervisor; outcome: Outcome }> {
    const created = await AgentHome.create();
    const logFile = await chooseLogFile(mount.source.bucket, created.home.id);
    const supervisor = new Supervisor(mount, { ...created, logFile });
    process.chdir('/');
    nameProcess('efc-supervisor');
    for (const name of ['SIGTERM', 'SIGINT']) process.on(name, () => supervisor.#endBySignal());
    // Neither a closed terminal nor a bug in here is a reason to drop the mounts.
    process.on('SIGHUP', () => {});
    process.on('uncaughtException', (err) => supervisor.#log.error({ err }, `Supervisor error: ${messageOf(err)}`));
    try {
      await listenForControl(created.home.controlSocket, (request, left) => supervisor.#handle(request, left));
      const outcome = await supervisor.#enqueue((either) => supervisor.#mount(mount, either), signal);
      if (!outcome) throw new Error('Interrupted.');
      setInterval(() => supervisor.#checkMounts(), UNMOUNT_CHECK_MS);
      return { supervisor, outcome };
    } catch (error) {
      await supervisor.end();
      if (!messageOf(error).includes(logFile)) await rm(logFile, { force: true });
      throw error;
    }
  }

  /** Unmounts whatever is still mounted, stops the server and removes the state. */
  end(): Promise<void> {
    if (!this.#ending.signal.aborted) {
      this.#ending.abort(new Error('The agent was told to end.'));
      this.#clearUp().then(this.#end.resolve);
    }
    return this.ended;
  }

  #endBySignal(): void {
    if (!this.#ending.signal.aborted) this.#log.info('A signal is ending the agent, and so its mounts.');
    this.end();
  }

  async #clearUp(): Promise<void> {
    await this.#queue;
    const report = (error: unknown): void => this.#log.error(`Cannot clear up: ${messageOf(error)}`);
    await this.#agent.close().catch(report);
    await this.#home.remove().catch(report);
    this.#log.info('The agent has ended.');
    await within(this.#logFile.flushed(), FLUSH_LIMIT_MS, new Error('late')).catch(() => {});
  }

  async #handle(request: ControlRequest, askerLeft: AbortSignal): Promise<Outcome | undefined> {
    this.#checkMounts();
    if (request.method === 'ping') return this.#ending.signal.aborted ? undefined : NOTHING;
    return this.#enqueue(async (signal) => {
      const agent = this.#agent;
      if (request.method === 'mount') {
        const isWelcome = canShare(request.terms, agent.terms) && agent.mounts.size > 0;
        return isWelcome ? this.#mount(request.mount, signal) : undefined;
      }
      const mount = [...agent.mounts].find(({ record }) => record.device === request.device);
      if (!mount) return undefined;
      let outcome: Outcome;
      if (request.method === 'update') outcome = await update(agent, mount, request, signal);
      else if (request.method === 'rollback') outcome = await rollback(agent, mount, signal);
      else outcome = await restart(agent, request.installation, signal);
      this.#log.info({ mountPoint: mount.record.mountPoint, changed: outcome.changed }, `Finished ${request.method}.`);
      return outcome;
    }, askerLeft);
  }

  async #mount(request: MountRequest, signal: AbortSignal): Promise<Outcome> {
    if (this.#agent.mounts.size >= MAX_MOUNTS) {
      throw badInput(`The agent has its limit of ${MAX_MOUNTS} mounts. Unmount one, or add trybind=no.`);
    }
    await this.#agent.add(request, signal);
    return NOTHING;
  }

  /** Runs `work` after earlier requests, and adds the warnings that were logged meanwhile to its outcome. */
  #enqueue(
    work: (signal: AbortSignal) => Promise<Outcome | undefined>,
    askerLeft: AbortSignal,
  ): Promise<Outcome | undefined> {
    const signal = AbortSignal.any([askerLeft, this.#ending.signal]);
    this.#requests++;
    const result = this.#queue.then(async () => {
      this.#warnings.clear();
      const outcome = signal.aborted ? undefined : await work(signal);
      return outcome && { ...outcome, warnings: [...outcome.warnings, ...this.#warnings] };
    });
    this.#queue = result
      .catch((error) => this.#log.info(`A request failed: ${messageOf(error)}`))
      .finally(() => this.#requests--);
    return result;
  }

  #checkMounts(): void {
    this.#agent.releaseEnded().catch((error) => this.#log.error(`Cannot clear up a mount: ${messageOf(error)}`));
    // A mount that is being added keeps the agent, even if the others go meanwhile.
    if (this.#agent.mounts.size === 0 && this.#requests === 0) this.end();
  }

  #warn(text: string): void {
    if (this.#requests === 0) this.onWarning?.(text);
    else if (this.#warnings.size < MAX_WARNINGS) this.#warnings.add(text);
  }
}
