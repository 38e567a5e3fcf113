import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, mkdirSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { MiB } from '../agent/units.ts';
import { bulkKey } from '../demo/bucket/bulk-source.ts';
import { makeObject, type SeededContent } from '../demo/bucket/objects.ts';
import { eventually } from '../demo/eventually.ts';
import { type MountOptions, mountBucket } from '../demo/local-mount.ts';
import { mountsUnder } from '../demo/processes.ts';
import { runOrThrow } from '../demo/run.ts';
import { NO_TIME_LIMIT, read } from './readers.ts';
import type { Data, Trial } from './trial.ts';
import { warmMemory } from './warm-memory.ts';

export interface Mounted {
  readonly dir: string;
  /** The file system's processes. */
  readonly pids: number[];
}

/** As large as efc-agent's read-ahead buffers, so that reading it touches them all. */
const PRIMER_SIZE = 256 * MiB;
/** The others keep no such buffers. They need only their connections and threads started. */
const RIVAL_PRIMER_SECONDS = 0.4;
/** What a small file takes in a tier is rounded up, so the tier gets this much more than the data. */
const TIER_ROOM = 1.5;

function bytesOf({ files = {}, bulk }: Data): number {
  return Object.values(files).reduce((sum, { size }) => sum + size, bulk ? bulk.count * bulk.size : 0);
}

/** The metadata cache, and a memory tier that fits the data and the primer. */
export function efcOptions(trial: Trial, data: Data): MountOptions {
  return {
    g_metadata_CacheEnable: true,
    g_tier_DadiMemCacheCapacityMB: data.tierMiB ?? Math.ceil(((bytesOf(data) + PRIMER_SIZE) * TIER_ROOM) / MiB),
    ...(trial.system === 'efc-nopass' && { passthrough: 'no' }),
    ...(trial.system === 'efc-whole' && { fetch_on_open: '*' }),
    ...(trial.system === 'efc-keep' && { keep_seconds: 3600 }),
    ...trial.mountOptions,
  };
}

export async function publish(trial: Trial, data: Data): Promise<void> {
  await trial.bucket.putAll({ primer: { size: trial.scaled(PRIMER_SIZE), seed: 0 }, ...data.files });
  if (data.bulk) await trial.bucket.putBulk(data.bulk);
}

export async function prime(dir: string, limit = NO_TIME_LIMIT): Promise<void> {
  await read('dd', `${dir}/primer`, limit);
}

/** Runs a FUSE program that stays in the foreground, with the mount point as its last argument. */
export async function mountProgram({ scratch }: Trial, command: string, args: string[]): Promise<Mounted> {
  const dir = scratch.makeDir('mount');
  const env = { PATH: process.env.PATH, HOME: scratch.dir };
  const child = spawn(command, [...args, dir], { env, stdio: ['ignore', 'ignore', 'pipe'] });
  await once(child, 'spawn');
  let complaints = '';
  child.stderr.on('data', (text) => {
    complaints = `${complaints}${text}`.slice(-1000);
  });
  const exited = once(child, 'close');
  scratch.defer(() => child.kill('SIGKILL') && exited);
  await eventually(() => child.exitCode !== null || mountsUnder(dir).length > 0);
  if (child.exitCode !== null) throw new Error(`${command} did not mount: ${complaints}`);
  return { dir, pids: [child.pid ?? 0] };
}

function mountS3fs(trial: Trial): Promise<Mounted> {
  const { name, endpoint, region, credential } = trial.bucket;
  const passwd = `${trial.scratch.dir}/passwd-s3fs`;
  writeFileSync(passwd, `${credential.id}:${credential.secret}\n`, { mode: 0o600 });
  const access = `ro,url=${endpoint},endpoint=${region},use_path_request_style,passwd_file=${passwd}`;
  const tuning = `use_cache=${trial.scratch.makeDir('cache')},parallel_count=32`;
  return mountProgram(trial, 's3fs', ['-f', '-o', `${access},${tuning}`, name]);
}

function mountRclone(trial: Trial): Promise<Mounted> {
  const { name, endpoint, region, credential } = trial.bucket;
  const config = `${trial.scratch.dir}/rclone.conf`;
  const keys = { access_key_id: credential.id, secret_access_key: credential.secret };
  const remote = Object.entries({ type: 's3', provider: 'Other', endpoint, region, ...keys });
  writeFileSync(config, `[bucket]\n${remote.map((pair) => pair.join(' = ')).join('\n')}\n`, { mode: 0o600 });
  // Without the server's times, rclone would make a request for each entry that is listed.
  const tuning = ['--vfs-cache-mode=full', '--use-server-modtime', `--cache-dir=${trial.scratch.makeDir('cache')}`];
  return mountProgram(trial, 'rclone', ['mount', `--config=${config}`, '--read-only', ...tuning, `bucket:${name}`]);
}

async function writeLocalFiles({ localDir }: Trial, { files = {}, bulk }: Data): Promise<Mounted> {
  const all: [string, SeededContent][] = Object.entries(files);
  for (let index = 0; bulk && index < bulk.count; index++) {
    all.push([bulkKey(bulk.prefix, index), { size: bulk.size, seed: index }]);
  }
  for (const [key, content] of all.filter(([key]) => !existsSync(`${localDir}/${key}`))) {
    mkdirSync(dirname(`${localDir}/${key}`), { recursive: true });
    const [file, object] = [openSync(`${localDir}/${key}`, 'w'), makeObject(content)];
    // Whole, aligned writes let the kernel keep the file in large pages, as it would after a read from disk.
    for (let offset = 0; offset < object.size; offset += MiB) {
      const pieces = await Array.fromAsync(object.read(offset, Math.min(object.size, offset + MiB), MiB));
      writeSync(file, Buffer.concat(pieces));
    }
    closeSync(file);
  }
  // Writing back later would disturb whatever was being timed.
  await runOrThrow('sync', ['--file-system', localDir]);
  return { dir: localDir, pids: [] };
}

export async function mountEfc(trial: Trial, options: MountOptions, env?: Record<string, string>): Promise<Mounted> {
  const mount = await mountBucket(trial.scratch, trial.bucket, options, { env });
  return { dir: mount.dir, pids: mount.pids() };
}

/** The trial's system, primed, with none of `data` cached. The local files are in the page cache. */
export async function mountSystem(trial: Trial, data: Data, env?: Record<string, string>): Promise<Mounted> {
  if (trial.system === 'local') return writeLocalFiles(trial, data);
  await publish(trial, data);
  const releaseMemory = await warmMemory(trial, bytesOf(data));
  const mountRival = { s3fs: mountS3fs, rclone: mountRclone }[trial.system as string];
  const mounted = await (mountRival?.(trial) ?? mountEfc(trial, efcOptions(trial, data), env));
  await prime(mounted.dir, mountRival && RIVAL_PRIMER_SECONDS);
  releaseMemory();
  return mounted;
}
