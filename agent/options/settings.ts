import type { OriginSettings } from '../origin/origin.ts';
import { KiB, MiB } from '../units.ts';
import { badInput } from './bad-input.ts';
import { originSettings } from './origin-settings.ts';
import type { GivenOptions } from './parse-options.ts';
import type { Source } from './source.ts';
import { DEFAULT_OPTIONS, type Options, USES_ONLY_ROLE } from './table.ts';

export interface Settings {
  readonly options: Options;
  readonly origin: OriginSettings;
  readonly warnings: readonly string[];
}

type Draft = { -readonly [Name in keyof Options]: Options[Name] };

/** With fewer buffers, a few readers would take them all and leave none for read-ahead. */
const MIN_PREFETCH_BLOCKS = 8;

export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory === '/' ? '/' : `${directory}/`);
}

function settleProtocol(options: Draft, given: GivenOptions, source: Source): void {
  if (!options.efc) throw badInput('The option efc is required. Begin the options with -o efc,protocol=oss.');
  const protocol = given.protocol ?? source.scheme;
  if (!protocol) throw badInput('The option protocol is required. Add protocol=oss, or protocol=s3 for an S3 store.');
  if (source.scheme && protocol !== source.scheme) {
    throw badInput(`protocol=${protocol} contradicts ${source.scheme}:// in SOURCE. Change one of them.`);
  }
  options.protocol = protocol;
}

function checkSizes({ g_tier_BlockSize: block, g_tier_DadiCachePageSizeKB: pageKiB, prefetch_mb }: Options): void {
  if (pageKiB * KiB > block) {
    throw badInput(`g_tier_DadiCachePageSizeKB=${pageKiB} is larger than a block. Use at most ${block / KiB}.`);
  }
  const least = (MIN_PREFETCH_BLOCKS * block) / MiB;
  if (prefetch_mb < least) {
    throw badInput(`prefetch_mb=${prefetch_mb} holds fewer than ${MIN_PREFETCH_BLOCKS} blocks. Use at least ${least}.`);
  }
}

function settleCluster(options: Draft, given: GivenOptions): void {
  if (options.g_tier_EnableClusterCache && given.g_tier_DadiIsDistributed && !options.g_tier_DadiAddr) {
    throw badInput('g_tier_DadiIsDistributed=true needs a rootlist. Add g_tier_DadiAddr=PATH, or set it to false.');
  }
  options.g_tier_DadiIsDistributed &&= options.g_tier_EnableClusterCache && options.g_tier_DadiAddr !== undefined;
  if (options.g_tier_DadiIsDistributed && options.g_server_Port === options.g_tier_DadiP2PPort) {
    throw badInput(`g_server_Port and g_tier_DadiP2PPort are both ${options.g_server_Port}. Change one of them.`);
  }
}

function settleTiers(options: Draft, warnings: string[]): void {
  const directories = options.g_tier_DadiDiskCachePath;
  if (!options.g_tier_EnableClusterCache || options.g_tier_DadiRootClientType === USES_ONLY_ROLE) {
    const cause = options.g_tier_EnableClusterCache ? 'g_tier_DadiRootClientType=2' : 'g_tier_EnableClusterCache=false';
    if (options.g_tier_DadiMemCacheCapacityMB + options.g_tier_DadiDiskCacheCapacityMB > 0) {
      warnings.push(`Ignoring the cache capacities: with ${cause} this node stores nothing.`);
    }
    options.g_tier_DadiMemCacheCapacityMB = 0;
    options.g_tier_DadiDiskCacheCapacityMB = 0;
    options.g_tier_DadiDiskCachePath = [];
    return;
  }
  if (options.g_tier_DadiDiskCacheCapacityMB > 0 && directories.length === 0) {
    throw badInput('g_tier_DadiDiskCacheCapacityMB needs a directory. Add g_tier_DadiDiskCachePath=/DIR/.');
  }
  if (options.g_tier_DadiDiskCacheCapacityMB === 0 && directories.length > 0) {
    warnings.push('The disk tier is off: g_tier_DadiDiskCachePath is set, but g_tier_DadiDiskCacheCapacityMB is 0.');
  }
  const inner = directories.find((one) => directories.some((other) => other !== one && isWithin(one, other)));
  if (inner) throw badInput(`g_tier_DadiDiskCachePath lists ${inner} and a directory above it. Remove one of them.`);
}

function checkUsesOfTiers(options: Options, warnings: string[]): void {
  const hasTier = options.g_tier_DadiMemCacheCapacityMB + options.g_tier_DadiDiskCacheCapacityMB > 0;
  if (options.keep_seconds && !hasTier) warnings.push('Ignoring keep_seconds: it needs a memory or disk tier.');
  if (!options.fetch_on_open || (hasTier && options.passthrough)) return;
  warnings.push(`Ignoring fetch_on_open: it needs ${hasTier ? 'passthrough=yes' : 'a memory or disk tier'}.`);
}

/** Fills in defaults and checks the options against each other. Touches no file. */
export function resolveSettings(source: Source, given: GivenOptions): Settings {
  const set = Object.entries(given).filter(([, value]) => value !== undefined);
  const options: Draft = { ...DEFAULT_OPTIONS, ...Object.fromEntries(set) };
  const warnings: string[] = [];
  settleProtocol(options, given, source);
  checkSizes(options);
  settleCluster(options, given);
  settleTiers(options, warnings);
  checkUsesOfTiers(options, warnings);
  if (options.metadata_ttl && !options.g_metadata_CacheEnable) {
    warnings.push('Ignoring metadata_ttl: it needs g_metadata_CacheEnable=true.');
  }
  if (options.passwd_file && options.g_oss_STSFile) warnings.push('Ignoring passwd_file: g_oss_STSFile is used.');
  const origin = originSettings(source, options);
  return { options: { ...options, endpoint: origin.endpoint, region: origin.region }, origin, warnings };
}
