import { setTimeout } from 'node:timers/promises';
import { EfcError, hasCode } from '../errors.ts';
import type { Cluster } from '../peers/cluster.ts';
import { STRIPE_SIZE } from '../units.ts';
import { Dispatch, type Errand } from './dispatch.ts';
import { type Failure, quote } from './failure.ts';
import type { FileSet } from './file-set.ts';
import { Profiles, redialAbsent } from './profiles.ts';
import { lengthOf } from './stripes.ts';
import { mebibytes, survey, type Totals } from './survey.ts';

/** The first fetch, and two more for what was replaced, evicted or lost meanwhile. */
const MAX_FETCHES = 3;
/** A serving process is back within 2 s of a crash, so a node gets that long, twice over. */
const RETRIES_FOR_LOST_NODES = 2;
const RETRY_PAUSE_MS = 2500;
/** A few bad files should not keep the rest cold. This many suggest that all will fail. */
const MAX_FAILED_FILES = 100;
/** A node works on a call's two large stripes, or eight of its small ones: 16 or 64 hide the bucket's latency. */
const CALLS_PER_NODE = 8;
/** A call costs as much CPU time as several small files do, so it carries 32 of them. */
const LIGHTEST_STRIPE = STRIPE_SIZE / 16;

interface FailedFile extends Failure {
  readonly place: string;
}

export interface Progress {
  totals: Totals;
}

/**
 * Returns only after a survey, which fetches nothing and so evicts nothing, has found every byte of a fresh listing
 * in place. That one test catches replaced files, lost nodes and a set that evicts itself, with no record of each file.
 */
export async function warmSet(set: FileSet, cluster: Cluster, progress: Progress, signal: AbortSignal): Promise<void> {
  let fetches = 0;
  let retries = 0;
  let replaced: string | undefined;
  let earlier: Totals | undefined;
  for (;;) {
    await redialAbsent(cluster);
    const profiles = new Profiles(cluster);
    try {
      const totals = { files: 0, totalBytes: 0, cachedBytes: 0 };
      // Only the first survey is shown as it counts. A later one would look like starting over.
      if (fetches === 0) progress.totals = totals;
      await survey(set, profiles, totals, signal);
      progress.totals = totals;
      const missing = totals.totalBytes - totals.cachedBytes;
      if (missing === 0) return;
      const isStuck = fetches > 1 && profiles.problems.size === 0 && !gained(earlier, totals);
      if (isStuck || fetches === MAX_FETCHES) throw doesNotStay(fetches, missing, replaced);
      const surveyed = { ...totals };
      earlier = undefined;
      replaced = await fetchMissing(set, profiles, totals, signal);
      // With a file replaced or a node away, the next survey counts something else.
      if (replaced === undefined && profiles.problems.size === 0) earlier = surveyed;
      fetches++;
    } catch (error) {
      const [lost] = profiles.problems;
      if (!lost || !(error instanceof Error) || !hasCode(error, 'NO_ROOM')) throw error;
      if (retries++ === RETRIES_FOR_LOST_NODES) {
        throw new EfcError(
          'UNAVAILABLE',
          `Node ${lost[0]} was lost, and its share could not be redone. Bring it back and load again. ` +
            `${lost[1]} ${error.message}`,
        );
      }
      await setTimeout(RETRY_PAUSE_MS, undefined, { signal });
    }
  }
}

/** Returns the key of a file that was replaced meanwhile, if any. */
async function fetchMissing(
  set: FileSet,
  profiles: Profiles,
  totals: Totals,
  signal: AbortSignal,
): Promise<string | undefined> {
  const failed = new Map<string, FailedFile>();
  let replaced: string | undefined;
  const errand: Errand<'warm'> = {
    method: 'warm',
    callsPerNode: CALLS_PER_NODE,
    weigh: (stripe): number => Math.max(lengthOf(stripe), LIGHTEST_STRIPE) / (2 * STRIPE_SIZE),
    onReply({ addedBytes, failures }, _, { address }): void {
      totals.cachedBytes = Math.min(totals.totalBytes, totals.cachedBytes + addedBytes);
      for (const { key, ...failure } of failures) {
        if (failure.code === 'STALE' || failure.code === 'NOT_FOUND') replaced = key;
        else failed.set(key, { ...failure, place: address === profiles.cluster.self ? '' : ` on node ${address}` });
      }
      // The bucket's retries have already run out, and each further stripe would take as long to fail.
      const isOutage = failures.some(({ code, isFinal }) => code === 'UNAVAILABLE' && !isFinal);
      if (isOutage || failed.size >= MAX_FAILED_FILES) throwIfAny(failed);
    },
  };
  await new Dispatch(profiles, errand, signal).run(set.pages);
  throwIfAny(failed);
  return replaced;
}

function throwIfAny(failed: ReadonlyMap<string, FailedFile>): void {
  const [first] = failed;
  if (!first) return;
  const [key, { code, message, place }] = first;
  const others = failed.size > 1 ? ` and at least ${failed.size - 1} more` : '';
  throw new EfcError(code, `Could not cache ${quote(key)}${place}${others}: ${message}`);
}

function gained(earlier: Totals | undefined, now: Totals): boolean {
  return now.totalBytes !== earlier?.totalBytes || now.cachedBytes > earlier.cachedBytes;
}

function doesNotStay(fetches: number, missing: number, replaced: string | undefined): EfcError {
  if (replaced !== undefined) {
    return new EfcError('STALE', `${quote(replaced)} keeps changing in the bucket. Load again when it is complete.`);
  }
  return new EfcError(
    'NO_ROOM',
    `After ${fetches} rounds, ${mebibytes(missing)} is still not cached: the set does not fit beside files that are ` +
      'open, mapped or being read, or files keep being added. Close those, warm less, raise the capacities or add nodes.',
  );
}
