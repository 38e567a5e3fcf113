import { EfcError } from '../errors.ts';
import type { ObjectInfo } from '../origin/origin.ts';
import { covers } from '../peers/admission/scope.ts';
import { MiB } from '../units.ts';
import { Dispatch, type Errand } from './dispatch.ts';
import type { FileSet } from './file-set.ts';
import type { Profiles } from './profiles.ts';
import { inBatches, lengthOf, MAX_BATCH, sum } from './stripes.ts';

/** Up to this many members, each is sent every file's metadata. Beyond, that would swamp the listing node. */
const MAX_METADATA_MEMBERS = 32;

export interface Totals {
  files: number;
  totalBytes: number;
  /** On the nodes that readers will ask. */
  cachedBytes: number;
}

/**
 * Counts into `totals` what the set needs and what is cached, and fetches nothing. Fails if a share cannot fit. What it
 * finds counts as just used, or fetching the rest would evict that first.
 */
export async function survey(set: FileSet, profiles: Profiles, totals: Totals, signal: AbortSignal): Promise<void> {
  const shares = new Map<string, number>();
  const errand: Errand<'held'> = {
    method: 'held',
    callsPerNode: 1,
    weigh: (): number => 1 / MAX_BATCH,
    onReply(held, stripes, { address, profile }): void {
      totals.cachedBytes += sum(held);
      const share = (shares.get(address) ?? 0) + sum(stripes.map(lengthOf));
      shares.set(address, share);
      if (share <= profile.capacity) return;
      throw new EfcError(
        'NO_ROOM',
        `The set is larger than the cache can hold: at least ${mebibytes(share)} of it falls to node ${address}, ` +
          `whose capacity is ${mebibytes(profile.capacity)}. Warm less, raise the capacities or add nodes. ` +
          "If its options give it more, run 'efc-cli doctor' there.",
      );
    },
  };
  await new Dispatch(profiles, errand, signal).run(async function* (signal): AsyncGenerator<ObjectInfo[]> {
    for await (const files of set.pages(signal)) {
      totals.files += files.length;
      totals.totalBytes += sum(files.map((file) => file.size));
      yield files;
      await spreadMetadata(files, profiles, signal);
    }
  });
}

async function spreadMetadata(files: readonly ObjectInfo[], profiles: Profiles, signal: AbortSignal): Promise<void> {
  const { cluster } = profiles;
  const members = cluster.members();
  const nodes = new Set([cluster.self, ...(members.length <= MAX_METADATA_MEMBERS ? members : [])]);
  const tell = async (address: string): Promise<void> => {
    const profile = await profiles.of(address);
    if (!profile?.keepsMetadata) return;
    for (const batch of inBatches(files.filter(({ key }) => covers(profile.prefixes, key)))) {
      await profiles.ask(address, 'remember', batch, signal);
    }
  };
  await Promise.all([...nodes].map(tell));
}

export function mebibytes(bytes: number): string {
  return `${Math.ceil((bytes / MiB) * 10) / 10} MiB`;
}
