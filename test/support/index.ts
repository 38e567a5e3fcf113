// What tests start, each tied to a tap test whose teardown unmounts, waits for the agents and deletes the files.
import { writeFile } from 'node:fs/promises';
import type { Test } from 'tap';
import { makeCertificate } from '../../demo/bucket/certificate.ts';
import { startLocalBucket } from '../../demo/bucket/local-bucket.ts';
import { makeObject, type SeededContent } from '../../demo/bucket/objects.ts';
import type { BucketSettings, Credential } from '../../demo/bucket/settings.ts';
import { eventually } from '../../demo/eventually.ts';
import { rangeMatches } from '../../demo/files.ts';
import { exitOnInterruption } from '../../demo/interruption.ts';
import { mountCluster } from '../../demo/local-cluster.ts';
import {
  EFC_CLI,
  type LocalMount,
  MOUNT_HELPER,
  type MountableBucket,
  type MountOptions,
  type MountSettings,
  mountBucket,
  planMount,
} from '../../demo/local-mount.ts';
import { isRunning } from '../../demo/processes.ts';
import { type RunOptions, run } from '../../demo/run.ts';
import { Scratch } from '../../demo/scratch.ts';

export { PACKAGE_ROOT } from '../../cli/this-package.ts';
export { bulkKey } from '../../demo/bucket/bulk-source.ts';
export { eventually } from '../../demo/eventually.ts';
export { dropPages } from '../../demo/files.ts';
export { freePort } from '../../demo/free-port.ts';
export { EFC_CLI, MOUNT_HELPER } from '../../demo/local-mount.ts';
export { isRunning, mountsUnder } from '../../demo/processes.ts';
export { run, runOrThrow } from '../../demo/run.ts';
export { matchesSeed, seededBytes } from '../../demo/seeded-bytes.ts';

type TestBucket = MountableBucket & { caFile?: string };

exitOnInterruption();

const scratches = new WeakMap<Test, Scratch>();

/** Whether the file is exactly `seededBytes(seed, size)`. */
export function fileMatchesSeed(path: string, content: SeededContent) {
  const object = makeObject(content);
  return rangeMatches(path, object, 0, object.size);
}

export function scratchOf(t: Test) {
  const known = scratches.get(t);
  if (known) return known;
  const scratch = new Scratch();
  scratches.set(t, scratch);
  t.teardown(() => scratch.close());
  return scratch;
}

/** A new directory. Whatever is mounted in it is unmounted at teardown. */
export function tempDir(t: Test) {
  return scratchOf(t).makeDir('tmp');
}

export async function startBucket(t: Test, { https, ...settings }: BucketSettings & { https?: boolean } = {}) {
  const tls = https ? await makeCertificate(tempDir(t)) : undefined;
  const bucket = await startLocalBucket({ tls, ...settings });
  scratchOf(t).defer(bucket.close);
  return { ...bucket, caFile: tls?.caFile };
}

function trusting({ caFile }: TestBucket, settings: MountSettings) {
  return caFile ? { env: { NODE_EXTRA_CA_CERTS: caFile }, ...settings } : settings;
}

export function mount(t: Test, bucket: TestBucket, options: MountOptions = {}, settings: MountSettings = {}) {
  return mountBucket(scratchOf(t), bucket, options, trusting(bucket, settings));
}

/** For mounts that should be refused: gives the helper's exit code and output. */
export async function tryMount(t: Test, bucket: TestBucket, options: MountOptions = {}, settings: MountSettings = {}) {
  const plan = await planMount(scratchOf(t), bucket, options, trusting(bucket, settings));
  return { ...plan, ...(await run(MOUNT_HELPER, plan.args, { env: plan.env })) };
}

export function cluster(t: Test, bucket: TestBucket, size: number, options?: Parameters<typeof mountCluster>[3]) {
  return mountCluster(scratchOf(t), bucket, size, options);
}

/** Gives the serving process's pid. Until a new one serves the mount, it answers with an error, which has none. */
export function untilServing(node: LocalMount): Promise<number> {
  return eventually(async () => (await node.get('/v1/status')).pid);
}

export async function killServer(node: LocalMount) {
  const pid = await untilServing(node);
  process.kill(pid, 'SIGKILL');
  await eventually(() => !isRunning(pid));
}

export function efcCli(args: string[], options?: RunOptions) {
  return run(EFC_CLI, args, options);
}

export async function writeStsFile(
  path: string,
  { id, secret, token, expiresMs = Date.now() + 3_600_000 }: Credential,
) {
  const Expiration = new Date(expiresMs).toISOString().replace(/\.\d+/, '');
  const json = JSON.stringify({ AccessKeyId: id, AccessKeySecret: secret, SecurityToken: token, Expiration });
  await writeFile(path, json, { mode: 0o600 });
}
