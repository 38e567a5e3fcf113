import { closeSync, openSync } from 'node:fs';
import type { Logger } from 'pino';
import type { Agent, MountConfig } from '../agent.ts';
import { ConnectionState } from '../fuse/connection-state.ts';
import { badInput } from '../options/bad-input.ts';
import { DEFAULT_OPTIONS, type Options } from '../options/table.ts';
import { createOrigin } from '../origin/create-origin.ts';
import type { KnownCredentials } from '../origin/credentials/forms.ts';
import type { CredentialSource } from '../origin/credentials/read-file.ts';
import type { OriginSettings } from '../origin/origin.ts';
import { startAgent } from '../start-agent.ts';
import { WorkerPool } from '../workers/pool.ts';
import { AgentHome } from './agent-home.ts';
import { receiveDescriptor } from './descriptor-passing.ts';
import { detachEverywhere } from './kernel-mount.ts';
import { createLog } from './log.ts';
import { LogFile } from './log-file.ts';
import { DESCRIPTOR_SOCKET_FD, SERVER_PROTOCOL_VERSION, type ServerCall } from './server-protocol.ts';
import { within } from './wait.ts';

/** Leaves time to clear up within the ten seconds that SIGTERM is given. */
const STOP_ALONE_MS = 5000;

export interface ServerListener {
  onWarning(text: string): void;
  onCredentials(known: KnownCredentials): void;
  onMountEnded(): void;
}

/** An older supervisor does not know the options that this version added. */
function complete(options: Options): Options {
  return { ...DEFAULT_OPTIONS, ...options };
}

/** Uses an origin of its own, so that it tries the credential file as it is now, and before anything else starts. */
async function checkAccess(settings: OriginSettings, prefixes: readonly string[], log: Logger): Promise<void> {
  const workers = new WorkerPool(new SharedArrayBuffer(0));
  const origin = await createOrigin(settings, { workers, log, onRequest(): void {} });
  try {
    for (const prefix of prefixes) {
      const { isEmpty } = await origin.checkAccess(prefix);
      if (isEmpty && prefix !== '') log.warn(`Nothing is under ${prefix} yet, so the mount is empty. Check SOURCE.`);
    }
  } finally {
    await origin.close();
    await workers.close();
  }
}

/** The session fails a request that was in hand at several crashes. A kill from outside is not the request's doing. */
function acquitRequests(stateDir: string): void {
  const state = new ConnectionState(stateDir);
  for (const slot of state.inherited) state.countCrashes(slot, -state.countCrashes(slot, 0));
  state.close();
}

/** The serving process's side of each call from the supervisor. */
export class Server {
  readonly #listener: ServerListener;
  readonly #devices = new Map<MountConfig, string>();
  #loaded: { log: Logger; file: LogFile; home: AgentHome } | undefined;
  #agent: Agent | undefined;
  #stopped: Promise<void> | undefined;

  constructor(listener: ServerListener) {
    this.#listener = listener;
  }

  get log(): Logger | undefined {
    return this.#loaded?.log;
  }

  get isIdle(): boolean {
    return this.#devices.size === 0;
  }

  /** See `Agent.isResponsive`. */
  isResponsive(): boolean {
    return this.#agent?.isResponsive() ?? true;
  }

  /** See `Agent.waitingRequests`. */
  waitingRequests(): object[] {
    return this.#agent?.waitingRequests() ?? [];
  }

  async perform(call: ServerCall): Promise<void> {
    if (call.method === 'load') return this.#load(call);
    if (call.method === 'stop') return this.#stop(call.isLast ?? false);
    const { log } = this;
    if (!log) throw new Error(`${call.method} came before load`);
    if (call.method === 'check') return checkAccess(call.origin, call.prefixes, log);
    if (call.method === 'start') return this.#start(call, log);
    if (!this.#agent) throw new Error(`${call.method} came before start`);
    if (call.method === 'retune') return this.#agent.retune(complete(call.options));
    return this.#serve(this.#agent, call);
  }

  /** Does what the supervisor would have done. A process that never started owns nothing to remove. */
  async endWithoutSupervisor(): Promise<void> {
    await Promise.allSettled([...this.#devices.values()].map(detachEverywhere));
    await within(this.#stop(true), STOP_ALONE_MS, new Error('late')).catch(() => {});
    if (this.#agent) await this.#loaded?.home.remove();
  }

  #load(call: Extract<ServerCall, { method: 'load' }>): void {
    if (call.version !== SERVER_PROTOCOL_VERSION) {
      throw badInput("The installed version cannot run under this mount's supervisor. Unmount and mount again.");
    }
    const file = new LogFile(call.logFile);
    const log = createLog('server', call.logLevel, file, this.#listener.onWarning);
    this.#loaded = { log, file, home: new AgentHome(call.agentId) };
  }

  async #start({ config, inherited }: Extract<ServerCall, { method: 'start' }>, log: Logger): Promise<void> {
    const given = config.origin.credentials;
    const credentials: CredentialSource | { kind: 'anonymous' } =
      given.kind === 'anonymous' ? given : { ...given, inherited, onChange: this.#listener.onCredentials };
    const origin = { ...config.origin, credentials };
    this.#agent = await startAgent({ ...config, origin, options: complete(config.options) }, log);
  }

  async #serve(agent: Agent, call: Extract<ServerCall, { method: 'serve' }>): Promise<void> {
    const fd = receiveDescriptor(DESCRIPTOR_SOCKET_FD);
    // The given path may lead through the supervisor's descriptors, and this process can outlive that one.
    const stateFd = openSync(call.mount.stateDir, 'r');
    const mount = { ...call.mount, stateDir: `/proc/self/fd/${stateFd}`, options: complete(call.mount.options) };
    this.#devices.set(mount, call.device);
    const release = (): void => {
      closeSync(fd);
      closeSync(stateFd);
      this.#devices.delete(mount);
      this.#listener.onMountEnded();
    };
    try {
      if (call.afterKill) acquitRequests(mount.stateDir);
      const { ended } = await agent.serve(mount, fd);
      ended.finally(release);
    } catch (error) {
      release();
      throw error;
    }
  }

  #stop(isLast: boolean): Promise<void> {
    this.#stopped ??= Promise.resolve(this.#agent?.stop(isLast)).finally(() => this.#loaded?.file.flushed());
    return this.#stopped;
  }
}
