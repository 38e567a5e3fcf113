import { eventually } from '../../demo/eventually.ts';
import { MOUNT_HELPER, type MountPlan } from '../../demo/local-mount.ts';
import { childrenOf, isRunning } from '../../demo/processes.ts';
import type { Scratch } from '../../demo/scratch.ts';
import type { StatusReply, TierReply } from '../../management-api/replies.ts';
import type { Host } from './network.ts';

/** The default, as every host has an address of its own. */
const P2P_PORT = 17980;
/** Reached only when an agent hangs. */
const MANAGEMENT_TIMEOUT_MS = 20_000;

export function addressOf(host: Host): string {
  return `${host.peerIp}:${P2P_PORT}`;
}

/** A real mount whose agent runs on a `Host`. */
export class Node {
  readonly host: Host;
  readonly address: string;
  readonly dir: string;
  readonly #plan: MountPlan;
  readonly #scratch: Scratch;
  #supervisorPid = 0;

  constructor(scratch: Scratch, host: Host, plan: MountPlan) {
    this.host = host;
    this.address = addressOf(host);
    this.dir = plan.dir;
    this.#plan = plan;
    this.#scratch = scratch;
  }

  async mount(): Promise<void> {
    await this.host.run(MOUNT_HELPER, this.#plan.args);
    this.#supervisorPid = (await this.status()).supervisor_pid;
    this.#scratch.expectExit(this.#supervisorPid);
  }

  async get<Reply>(route: string): Promise<Reply> {
    const response = await fetch(`http://${this.host.serviceIp}:${this.#plan.options.g_server_Port}${route}`, {
      headers: { connection: 'close' },
      signal: AbortSignal.timeout(MANAGEMENT_TIMEOUT_MS),
    });
    if (!response.ok) throw new Error(`${this.address}${route}: ${await response.text()}`);
    return (await response.json()) as Reply;
  }

  status(): Promise<StatusReply> {
    return this.get('/v1/status');
  }

  tier(): Promise<TierReply> {
    return this.get('/v1/tier');
  }

  /** Kills the serving process, which the supervisor then replaces. */
  async crash(): Promise<void> {
    process.kill((await this.status()).pid, 'SIGKILL');
  }

  /** Kills the whole agent. `mount` brings the node back. */
  async kill(): Promise<void> {
    const pids = this.#signal('SIGKILL');
    await eventually(() => !pids.some(isRunning));
  }

  /** Stops the whole agent, while its kernel goes on accepting connections. Returns what undoes it. */
  freeze(): () => void {
    this.#signal('SIGSTOP');
    const thaw = (): void => {
      process.off('exit', thaw);
      this.#signal('SIGCONT');
    };
    process.on('exit', thaw);
    return thaw;
  }

  #signal(signal: NodeJS.Signals): number[] {
    const pids = [this.#supervisorPid, ...childrenOf(this.#supervisorPid)].filter(isRunning);
    for (const pid of pids) process.kill(pid, signal);
    return pids;
  }
}
