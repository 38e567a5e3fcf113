import type { Options } from '../options/table.ts';
import type { Entry } from './entry.ts';

/** Without the metadata cache: long enough for the lookups of one `stat` or `open`, and too short to mislead. */
const BRIEF_FILE_MS = 1000;

/** Every path passes through directories, and one that is gone misleads nobody about the files in it. */
const BRIEF_DIRECTORY_MS = 10_000;

/** How long a listing that is not kept answers lookups for the program that has it open. */
const UNKEPT_LISTING_MS = 60_000;

/** The mount's cache options, as limits and lifetimes. */
export interface CachePolicy {
  /** Whether an open may rely on what is known, without asking the bucket. */
  readonly trustsMetadata: boolean;
  readonly entryMs: Readonly<Record<Entry['kind'], number>>;
  readonly listingMs: number;
  /** Absent when listings are not kept. */
  readonly listingLimits: { readonly count: number; readonly bytes: number } | undefined;
}

export function cachePolicy(options: Options): CachePolicy {
  const metadataMs = (options.metadata_ttl ?? Number.POSITIVE_INFINITY) * 1000;
  const trustsMetadata = options.g_metadata_CacheEnable && metadataMs > 0;
  const file = trustsMetadata ? metadataMs : BRIEF_FILE_MS;
  const directory = trustsMetadata ? metadataMs : BRIEF_DIRECTORY_MS;

  const { g_readdircache_MaxCount: count, g_readdircache_MaxSize: bytes, g_readdircache_RemainTime: seconds } = options;
  const keepsListings = options.g_readdircache_Enable && count > 0 && bytes > 0 && seconds > 0;
  const listingMs = keepsListings ? seconds * 1000 : UNKEPT_LISTING_MS;
  return {
    trustsMetadata,
    entryMs: { file, directory, missing: options.negative_ttl * 1000, unsure: 0 },
    // A listing holds metadata too, so it may not outlive the metadata's limit.
    listingMs: trustsMetadata ? Math.min(listingMs, metadataMs) : listingMs,
    listingLimits: keepsListings ? { count, bytes } : undefined,
  };
}
