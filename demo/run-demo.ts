import { once } from 'node:events';
import { open } from 'node:fs/promises';
import { MiB } from '../agent/units.ts';
import { type LocalBucket, startLocalBucket } from './bucket/local-bucket.ts';
import { makeObject } from './bucket/objects.ts';
import { LIKE_A_REAL_BUCKET } from './bucket/settings.ts';
import { checkCanMount } from './can-mount.ts';
import { dropPages, rangeMatches } from './files.ts';
import { catchInterruption } from './interruption.ts';
import { mountCluster } from './local-cluster.ts';
import { EFC_CLI, type LocalMount } from './local-mount.ts';
import { modelFile } from './model-file.ts';
import { checkDirectory, largestFile, type Sample } from './sample.ts';
import { Scratch } from './scratch.ts';

export interface DemoOptions {
  /** Keeps the cluster up until the process is interrupted. */
  readonly keep?: boolean | undefined;
  /** Serves this directory instead of a generated model. */
  readonly dir?: string | undefined;
}

const MODEL_KEY = 'models/demo/model.safetensors';
/** Long enough to time, and small enough for three caches on a laptop. It also bounds the read of a user's file. */
const READ_SIZE = 512 * MiB;
const NODE_OPTIONS = { g_tier_DadiMemCacheCapacityMB: 128, g_tier_DadiDiskCacheCapacityMB: 1024 };

function formatSize(bytes: number): string {
  return bytes > 0 && bytes < MiB ? `${bytes} bytes` : `${Math.round(bytes / MiB).toLocaleString('en')} MiB`;
}

function shellWord(word: string): string {
  return /^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Returns bytes a second. */
async function timeRead(path: string, length: number, signal: AbortSignal): Promise<number> {
  const buffer = Buffer.allocUnsafe(Math.min(length, 4 * MiB));
  const started = performance.now();
  await using file = await open(path);
  for (let offset = 0; offset < length; offset += buffer.length) {
    signal.throwIfAborted();
    await file.read(buffer, 0, buffer.length, offset);
  }
  return length / ((performance.now() - started) / 1000);
}

async function readOnEveryNode(
  nodes: LocalMount[],
  bucket: LocalBucket,
  sample: Sample,
  signal: AbortSignal,
): Promise<void> {
  const length = Math.min(sample.object.size, READ_SIZE);
  const steps: [number, string][] = [
    [0, 'cold, from the bucket'],
    [1, 'from its peers'],
    [2, 'from its peers'],
    [0, 'cached'],
  ];
  console.log(`\nReading ${formatSize(length)} of ${JSON.stringify(sample.key)}:\n`);
  let total = 0;
  for (const [index, label] of steps) {
    const path = nodes[index]?.path(sample.key) ?? '';
    // Otherwise the kernel would answer the second read, and the cache would not be asked.
    if (label === 'cached') await dropPages(path);
    const rate = await timeRead(path, length, signal);
    if (!(await rangeMatches(path, sample.object, 0, length))) throw new Error(`Node ${index + 1} read wrong bytes.`);
    const sent = (await bucket.counts()).bytes - total;
    total += sent;
    const speed = `${(rate / MiB).toLocaleString('en', { maximumFractionDigits: rate < 10 * MiB ? 2 : 0 })} MiB/s`;
    console.log(`  node ${index + 1}  ${label.padEnd(22)}${speed.padStart(13)}   the bucket sent ${formatSize(sent)}`);
  }
  console.log(
    `\nEvery byte verified. The nodes read ${formatSize(steps.length * length)}; the bucket sent ${formatSize(total)}.`,
  );
}

function printCommands(nodes: LocalMount[]): void {
  const [first, second, third] = nodes as [LocalMount, LocalMount, LocalMount];
  const cli = shellWord(EFC_CLI);
  console.log(`
The cluster is up. Try these in another terminal:

  ls -lR ${shellWord(first.dir)}
  ${cli} status -m ${shellWord(first.dir)}
  ${cli} warmup ${shellWord(second.dir)}
  ${cli} locality ${shellWord(third.dir)}
  curl ${second.url}/v1/tier

The status page is at ${first.url}/
Press Ctrl-C to unmount and clean up.`);
}

/** Starts a local bucket and three mounts, reads one file on each, and cleans up. */
export async function runDemo({ keep, dir }: DemoOptions = {}): Promise<void> {
  const served = dir === undefined ? undefined : await checkDirectory(dir);
  const model = modelFile(READ_SIZE, 1);
  const sample = served ? largestFile(served) : { key: MODEL_KEY, object: makeObject(model) };
  await checkCanMount();
  using interruption = catchInterruption();
  await using scratch = new Scratch();
  const bucket = await startLocalBucket({ ...LIKE_A_REAL_BUCKET, dir: served });
  scratch.defer(bucket.close);
  if (!served) await bucket.put(MODEL_KEY, model);
  const { latencyMs, rate } = LIKE_A_REAL_BUCKET;
  console.log(
    `A local bucket at ${bucket.endpoint} answers after ${latencyMs} ms, at ${formatSize(rate)}/s a connection.`,
  );
  const { nodes } = await mountCluster(scratch, bucket, 3, NODE_OPTIONS);
  for (const [index, node] of nodes.entries()) console.log(`Node ${index + 1} is mounted at ${node.dir}`);
  await readOnEveryNode(nodes, bucket, sample, interruption.signal);
  if (keep) {
    printCommands(nodes);
    if (!interruption.signal.aborted) await once(interruption.signal, 'abort');
  }
  console.log(`Unmounting and cleaning up.${keep ? '' : ' Add --keep to explore the cluster yourself.'}`);
}
