import type { Mount } from '../namespace/serve-mount.ts';
import { Failure } from '../origin/failure.ts';
import type { ObjectInfo } from '../origin/origin.ts';
import { covers } from '../peers/admission/scope.ts';
import type { Caller, Cluster } from '../peers/cluster.ts';
import type { NodeCache } from '../read/types.ts';
import { answer, type Reply } from './calls.ts';
import { failureOf } from './failure.ts';
import { mapInParallel, pace } from './pace.ts';
import { outsideMounts } from './paths.ts';
import { lengthOf, type Stripe, sum } from './stripes.ts';

/** For each call. A task has eight calls open to a node, which makes 64 small files at a time. */
const PARALLEL_STRIPES = 8;

export interface Holder {
  readonly cluster: Cluster;
  readonly cache: NodeCache;
  readonly mounts: () => readonly Mount[];
  readonly storesData: boolean;
}

/** Answers the node that runs a warm-up, a locality query or an eviction, which may be this one. */
export function serveShare({ cluster, cache, mounts, storesData }: Holder): void {
  function remember(file: ObjectInfo): void {
    for (const mount of mounts()) mount.remember(file);
  }

  answer(cluster, 'describe', (_, { prefixes }) => ({
    prefixes: [...prefixes],
    capacity: storesData ? cache.capacity() : 0,
    keepsMetadata: mounts().some(({ config }) => config.options.g_metadata_CacheEnable),
  }));

  answer(cluster, 'held', async (stripes, caller) => {
    requireCovered(caller, stripes.map(keyOf));
    const held: number[] = [];
    for (const { file, index, isWanted } of stripes) {
      held.push(isWanted ? cache.claim(file, index) : cache.cachedBytes(file, index));
      await pace();
    }
    return held;
  });

  answer(cluster, 'warm', async (stripes, caller, signal) => {
    requireCovered(caller, stripes.map(keyOf));
    const reply: Reply<'warm'> = { addedBytes: 0, failures: [] };
    await mapInParallel(stripes, PARALLEL_STRIPES, async (stripe) => {
      const { file, index } = stripe;
      const missing = lengthOf(stripe) - cache.claim(file, index);
      try {
        await cache.warm(file, index, signal);
        reply.addedBytes += missing;
        // The bucket has just confirmed this version, unless a former holder sent it.
        if (missing > 0) remember(file);
      } catch (error) {
        signal.throwIfAborted();
        const isFinal = error instanceof Failure && error.kind === 'final';
        reply.failures.push({ key: file.key, ...failureOf(error), isFinal });
      }
    });
    return reply;
  });

  answer(cluster, 'remember', (files, caller) => {
    requireCovered(caller, files.map(keyOf));
    for (const file of files) remember(file);
    return null;
  });

  answer(cluster, 'evict', async (files, caller) => {
    requireCovered(caller, files.map(keyOf));
    return sum(await mapInParallel(files, PARALLEL_STRIPES, (file) => cache.evict(file)));
  });

  answer(cluster, 'dropPages', async (keyPrefix, caller) => {
    requireCovered(caller, [keyPrefix]);
    await Promise.all(mounts().map((mount) => mount.dropPages(keyPrefix)));
    return null;
  });
}

function keyOf(item: Stripe | ObjectInfo): string {
  return 'file' in item ? item.file.key : item.key;
}

function requireCovered({ prefixes }: Caller, keys: readonly string[]): void {
  if (!keys.every((key) => covers(prefixes, key))) throw outsideMounts();
}
