import { writeFile } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { http } from '../agent/http.ts';
import { findMount } from '../agent/supervisor/client.ts';
import { PACKAGE_ROOT } from '../cli/this-package.ts';
import type { LocalBucket } from './bucket/local-bucket.ts';
import { eventually } from './eventually.ts';
import { freePort } from './free-port.ts';
import { childrenOf, isRunning } from './processes.ts';
import { runOrThrow } from './run.ts';
import { type Scratch, unmount } from './scratch.ts';

/** Mount options by name. `''` is a flag such as `anonymous`, and `undefined` removes a default. */
export type MountOptions = Record<string, string | number | boolean | undefined>;

export interface MountSettings {
  readonly prefix?: string;
  /** By default a new directory. */
  readonly dir?: string;
  readonly env?: Record<string, string>;
}

export type MountableBucket = Pick<LocalBucket, 'name' | 'region' | 'dialect' | 'endpoint' | 'credential'>;

/** A call of `mount.alinas`, ready to run. */
export interface MountPlan {
  readonly source: string;
  readonly dir: string;
  readonly options: MountOptions;
  readonly args: string[];
  readonly env: Record<string, string>;
}

export const MOUNT_HELPER: string = `${PACKAGE_ROOT}/bin/mount.alinas`;
export const EFC_CLI: string = `${PACKAGE_ROOT}/bin/efc-cli`;
/** A management route answers in milliseconds, unless its agent is frozen. */
const MANAGEMENT_TIMEOUT_MS = 30_000;

/** Fills in the endpoint, a credential file, a management port, and a directory for a disk tier that has none. */
export async function planMount(
  scratch: Scratch,
  bucket: MountableBucket,
  overrides: MountOptions = {},
  { prefix = '', dir = scratch.makeDir('mount'), env = {} }: MountSettings = {},
): Promise<MountPlan> {
  const { name, region, dialect, endpoint, credential } = bucket;
  const defaults: MountOptions = { efc: '', protocol: dialect, endpoint, g_server_Port: await freePort() };
  if (dialect === 's3') defaults.region = region;
  if (!['passwd_file', 'g_oss_STSFile', 'anonymous'].some((option) => option in overrides)) {
    defaults.passwd_file = `${scratch.makeDir('credentials')}/passwd`;
    await writeFile(defaults.passwd_file, `${credential.id}:${credential.secret}\n`, { mode: 0o600 });
  }
  if (overrides.g_tier_DadiDiskCacheCapacityMB && !('g_tier_DadiDiskCachePath' in overrides)) {
    defaults.g_tier_DadiDiskCachePath = `${scratch.makeDir('cache')}/`;
  }
  const options = { ...defaults, ...overrides };
  const words = Object.entries(options)
    .filter(([, value]) => value !== undefined)
    .map(([option, value]) => (value === '' ? option : `${option}=${value}`));
  const source = dialect === 's3' ? `s3://${name}/${prefix}` : `${name}.oss-${region}.aliyuncs.com:/${prefix}`;
  return { source, dir, options, args: [source, dir, '-o', words.join(',')], env };
}

/** A real mount of a local bucket, made by `bin/mount.alinas`. */
export class LocalMount {
  readonly plan: MountPlan;
  readonly dir: string;
  readonly options: MountOptions;
  /** The management port's address. */
  readonly url: string;
  readonly #scratch: Scratch;
  #supervisorPid: number | undefined;

  constructor(scratch: Scratch, plan: MountPlan) {
    this.#scratch = scratch;
    this.plan = plan;
    this.dir = plan.dir;
    this.options = plan.options;
    this.url = `http://127.0.0.1:${plan.options.g_server_Port}`;
  }

  /** Mounts, or mounts again with the same ports and directories. */
  async mount(): Promise<this> {
    await runOrThrow(MOUNT_HELPER, this.plan.args, { env: this.plan.env });
    this.#supervisorPid = (await findMount(this.dir).catch(() => undefined))?.supervisorPid;
    if (this.#supervisorPid) this.#scratch.expectExit(this.#supervisorPid);
    return this;
  }

  /** Returns as `umount` does, which is before the agent has gone. */
  unmount(): Promise<void> {
    return unmount(this.dir);
  }

  /** Unmounts, and waits for the agent's processes to end. */
  async stop(): Promise<void> {
    const pids = this.pids();
    await this.unmount();
    await eventually(() => !pids.some(isRunning));
  }

  /** The supervisor, then its serving process. */
  pids(): number[] {
    return this.#supervisorPid ? [this.#supervisorPid, ...childrenOf(this.#supervisorPid)] : [];
  }

  path(name: string): string {
    return `${this.dir}/${name}`;
  }

  /** The JSON of a management route, such as `/v1/tier`. */
  // biome-ignore lint/suspicious/noExplicitAny: each route has a shape of its own
  async get<T = any>(route: string): Promise<T> {
    const sent = http.get(this.url + route, { agent: false, signal: AbortSignal.timeout(MANAGEMENT_TIMEOUT_MS) });
    const response = await new Promise<IncomingMessage>((resolve, reject) =>
      sent.on('response', resolve).on('error', reject),
    );
    return (await json(response)) as T;
  }
}

export async function mountBucket(...args: Parameters<typeof planMount>): Promise<LocalMount> {
  return new LocalMount(args[0], await planMount(...args)).mount();
}
