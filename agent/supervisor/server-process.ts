import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { MountConfig } from '../agent.ts';
import { EfcError } from '../errors.ts';
import type { KnownCredentials } from '../origin/credentials/forms.ts';
import { onCpus } from './affinity.ts';
import { sendDescriptor, socketPair } from './descriptor-passing.ts';
import { fromFailure } from './failure.ts';
import { HEARTBEAT_MS, type Installation, type ServerCall, type ServerMessage } from './server-protocol.ts';
import { within } from './wait.ts';

/** File data lives outside the heap, so a small young generation saves memory and costs no speed. */
const NODE_FLAGS = [
  '--max-semi-space-size=4',
  // V8's first limit is reached during the first load, which a full collection then slows.
  '--initial-old-space-size=48',
  // Waking helper threads costs more than collecting so little.
  '--no-parallel-scavenge',
  // Code that runs once a block gains little from being optimized, and V8's defaults compile it during the first load.
  '--invocation-count-for-maglev=2000',
  '--invocation-count-for-turbofan=20000',
  // The only WebAssembly parses the heads of replies. Optimizing it would take a tenth of the CPU time of a start.
  '--liftoff-only',
];
/** A stalled cache disk holds one of libuv's threads for each call that waits on it. */
const THREAD_POOL_SIZE = '64';

/** Silence that means a hang: far above any pause for garbage collection, and half of the longest allowed stall. */
const HUNG_MS = 5000;
/** How many times as long a process may be silent while it only waits for a CPU. Its successor would wait too. */
const STARVED_ALLOWANCE = 6;
/** Loading the code blocks the event loop, for seconds on a busy machine that is booting. */
const HUNG_WHILE_STARTING_MS = 30_000;
/** Longer than the bucket's retries and the wait for a cache directory, which give better messages. */
const CALL_LIMIT_MS = 120_000;
/** Leaves time to clear up within the ten seconds that SIGTERM is given. */
const STOP_LIMIT_MS = 5000;
/** A crash report fits, and a flood does not fill the log. */
const MAX_STDERR_CHARS = 16_384;

export interface ServerSurroundings {
  readonly log: Logger;
  readonly logFile: string;
  readonly environment: NodeJS.ProcessEnv;
  /** The agent's lock, which the server holds too. */
  readonly lockFd: number;
  onMessage(message: ServerMessage): void;
}

export interface ServerEnd {
  readonly cause: string;
  /** By someone else's SIGKILL, which says nothing about whether the next one will run. */
  readonly wasKilled: boolean;
  /** When it was last heard from. */
  readonly aliveAt: number;
}

/** Empty once the process has gone. */
function readProcFile(pid: number | undefined, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return '';
  }
}

/** `state` is as ps(1) shows it, such as R for runnable or Z for dead. */
function mainThreadOf(pid: number | undefined): { state: string | undefined; cpuMs: number } {
  const stat = readProcFile(pid, `task/${pid}/stat`);
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  // User and system time, in hundredths of a second.
  return { state: fields[0], cpuMs: 10 * (Number(fields[11] ?? 0) + Number(fields[12] ?? 0)) };
}

/** One serving process, as the supervisor sees it. */
export class ServerProcess {
  readonly #child: ChildProcess;
  readonly #socket: number;
  readonly #surroundings: ServerSurroundings;
  readonly #calls = new Map<number, PromiseWithResolvers<void>>();
  readonly #end = Promise.withResolvers<ServerEnd>();
  readonly #watchdog = setInterval(() => this.#checkPulse(), HEARTBEAT_MS);
  readonly ended: Promise<ServerEnd> = this.#end.promise;
  #credentials: KnownCredentials | undefined;
  #failure: EfcError | undefined;
  #killedBecause: string | undefined;
  #nextId = 0;
  #silentMs = 0;
  #cpuMs = 0;
  #aliveAt = performance.now();
  #hungMs = HUNG_WHILE_STARTING_MS;

  constructor(installation: Installation, cpus: string | undefined, surroundings: ServerSurroundings) {
    this.#surroundings = surroundings;
    const [ours, theirs] = socketPair();
    this.#socket = ours;
    try {
      this.#child = onCpus(cpus, () =>
        spawn(installation.node, [...NODE_FLAGS, installation.serverEntry], {
          cwd: '/',
          detached: true,
          env: { ...surroundings.environment, UV_THREADPOOL_SIZE: THREAD_POOL_SIZE },
          stdio: ['ignore', 'ignore', 'pipe', 'ipc', theirs, surroundings.lockFd],
        }),
      );
    } catch (error) {
      this.#finish('did not start');
      throw error;
    } finally {
      closeSync(theirs);
    }
    this.#listen();
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  /** The last that it reported, also once it has ended. */
  get credentials(): KnownCredentials | undefined {
    return this.#credentials;
  }

  async call(call: ServerCall): Promise<void> {
    if (this.#failure) throw this.#failure;
    const id = this.#nextId++;
    const reply = Promise.withResolvers<void>();
    this.#calls.set(id, reply);
    // A send fails only when the process has ended, which fails the call.
    this.#child.send({ id, ...call }, () => {});
    const late = this.#unavailable(`did not finish '${call.method}' in ${CALL_LIMIT_MS / 1000} s`);
    await within(reply.promise, CALL_LIMIT_MS, late).finally(() => this.#calls.delete(id));
  }

  async serve(mount: MountConfig, device: string, fuseFd: number, afterKill: boolean): Promise<void> {
    if (this.#failure) throw this.#failure;
    sendDescriptor(this.#socket, fuseFd);
    await this.call({ method: 'serve', mount, device, afterKill });
    this.#hungMs = HUNG_MS;
  }

  /** Lets it flush and exit, and kills it if it does not. */
  async stop(isLast: boolean = false): Promise<void> {
    this.call({ method: 'stop', isLast }).catch(() => {});
    await Promise.race([this.ended, sleep(STOP_LIMIT_MS, undefined, { ref: false })]);
    await this.kill('did not stop in time');
  }

  async kill(because: string): Promise<void> {
    this.#killedBecause ??= because;
    this.#child.kill('SIGKILL');
    await this.ended;
  }

  #listen(): void {
    const { log, onMessage } = this.#surroundings;
    let stderr = '';
    this.#child.stderr?.on('data', (chunk) => {
      stderr = (stderr + chunk).slice(-MAX_STDERR_CHARS);
    });
    this.#child.on('close', () => {
      if (stderr) log.error({ serverPid: this.pid, stderr }, 'The serving process wrote to standard error.');
    });
    this.#child.on('error', (error) => this.#finish(`failed (${error.message})`));
    this.#child.on('exit', (code, signal) => {
      // The signal came before the process had set its handlers.
      if (signal === 'SIGTERM') onMessage({ type: 'terminate' });
      this.#finish(signal ? `was ended by ${signal}` : `exited with code ${code}`, signal === 'SIGKILL');
    });
    this.#child.on('message', (message: ServerMessage) => {
      this.#silentMs = 0;
      this.#aliveAt = performance.now();
      if (message.type === 'credentials') this.#credentials = message.known;
      else if (message.type !== 'reply') onMessage(message);
      else if (message.failure) this.#calls.get(message.id)?.reject(fromFailure(message.failure));
      else this.#calls.get(message.id)?.resolve();
    });
  }

  /** Counts ticks, not time, so that a pause of the whole machine is not taken for a hang. */
  #checkPulse(): void {
    const { state, cpuMs } = mainThreadOf(this.pid);
    // On an overloaded machine, loading a module can take seconds. Only the CPU time tells that from an endless loop.
    const ranMs = Math.min(HEARTBEAT_MS, Math.max(HEARTBEAT_MS / STARVED_ALLOWANCE, cpuMs - this.#cpuMs));
    this.#cpuMs = cpuMs;
    this.#silentMs += state === 'R' ? ranMs : HEARTBEAT_MS;
    // A killed process with a thread stuck in the kernel is never reported as ended.
    if (this.#silentMs > HEARTBEAT_MS && state === 'Z') this.#finish('died', true);
    else if (this.#silentMs > this.#hungMs + 2 * HEARTBEAT_MS) this.#finish('hung');
    else if (this.#silentMs > this.#hungMs)
      this.kill(`hung (state ${state}, wchan ${readProcFile(this.pid, 'wchan')})`);
  }

  #unavailable(what: string): EfcError {
    return new EfcError('UNAVAILABLE', `The serving process ${what}. See ${this.#surroundings.logFile}.`);
  }

  #finish(observed: string, wasKilled = false): void {
    if (this.#failure) return;
    const cause = this.#killedBecause ?? observed;
    this.#failure = this.#unavailable(cause);
    clearInterval(this.#watchdog);
    closeSync(this.#socket);
    for (const call of this.#calls.values()) call.reject(this.#failure);
    this.#end.resolve({ cause, wasKilled: wasKilled && !this.#killedBecause, aliveAt: this.#aliveAt });
  }
}
