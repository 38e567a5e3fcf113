import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { lastSystemError, libc } from '../../agent/libc.ts';
import { KiB } from '../../agent/units.ts';
import { runOrThrow } from '../../demo/run.ts';
import type { Scratch } from '../../demo/scratch.ts';

const CLONE_NEWNET = 0x4000_0000;
/** How long a packet may queue at a throttled link before it is dropped, as in a switch with deep buffers. */
const QUEUE_MS = 100;

/** Where the bucket must listen. */
export const HUB_IP: string = '10.77.1.254';

async function shell(script: string, pid?: number): Promise<void> {
  const command = ['sh', '-ec', script];
  await runOrThrow('nsenter', [`--net=/proc/${pid ?? process.pid}/ns/net`, ...command]);
}

/** A machine with two links: one to its peers, which can be cut or throttled, and one to the bucket and the caller. */
export class Host {
  readonly peerIp: string;
  readonly serviceIp: string;
  readonly #port: string;
  readonly #holderPid: number;

  constructor(number: number, holderPid: number) {
    this.peerIp = `10.77.0.${number}`;
    this.serviceIp = `10.77.1.${number}`;
    this.#port = `peer${number}`;
    this.#holderPid = holderPid;
  }

  /** Unlike `ip netns exec`, this keeps the mount namespace, so a mount made here is seen outside. */
  run(command: string, args: readonly string[]): Promise<string> {
    return runOrThrow('nsenter', [`--net=/proc/${this.#holderPid}/ns/net`, command, ...args]);
  }

  /** Packets to and from the others vanish. Hosts that are cut off at the same time still reach each other. */
  partition(): Promise<void> {
    return shell(`ip link set ${this.#port} master island`);
  }

  rejoin(): Promise<void> {
    return shell(`ip link set ${this.#port} master peers`);
  }

  /** Limits each direction to `rate` bytes a second, headers included. */
  throttle(rate: number): Promise<void> {
    const burst = Math.round(Math.max(16 * KiB, rate / 50));
    return this.#onBothEnds(
      (device) => `tc qdisc replace dev ${device} root tbf rate ${rate * 8}bit burst ${burst} latency ${QUEUE_MS}ms`,
    );
  }

  unthrottle(): Promise<void> {
    return this.#onBothEnds((device) => `tc qdisc del dev ${device} root`);
  }

  async #onBothEnds(script: (device: string) => string): Promise<void> {
    await Promise.all([shell(script(this.#port)), shell(script('peer'), this.#holderPid)]);
  }
}

async function makeHost(scratch: Scratch, number: number): Promise<Host> {
  // A namespace with no name cannot clash or be left behind: it goes with its last process, and `cat` goes with us.
  const holder = spawn('unshare', ['--net', 'sh', '-c', 'echo; exec cat'], { stdio: ['pipe', 'pipe', 'inherit'] });
  scratch.defer(() => holder.kill());
  await once(holder.stdout, 'readable');
  const pid = holder.pid as number;
  const host = new Host(number, pid);
  await shell(`
    ip link add peer${number} up master peers type veth peer name peer netns ${pid}
    ip link add service${number} up master services type veth peer name service netns ${pid}`);
  await shell(
    `ip address add ${host.peerIp}/24 dev peer
     ip address add ${host.serviceIp}/24 dev service
     for device in lo peer service; do ip link set $device up; done`,
    pid,
  );
  return host;
}

/**
 * Moves this process's main thread, and so its later sockets and children, into a new network with no way out, and
 * attaches `count` hosts to it. The machine's own network is never touched. An earlier call's hosts are out of reach.
 */
export async function enterNetwork(scratch: Scratch, count: number): Promise<Host[]> {
  if (libc.func('int unshare(int flags)')(CLONE_NEWNET) !== 0) {
    throw new Error(`Cannot make a network namespace (${lastSystemError('unshare').message}). Run this as root.`);
  }
  await shell(`
    ip link set lo up
    for bridge in peers island services; do ip link add $bridge up type bridge; done
    ip address add ${HUB_IP}/24 dev services`);
  return Promise.all(Array.from({ length: count }, (_, index) => makeHost(scratch, index + 1)));
}
