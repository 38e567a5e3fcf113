import { GiB, KiB, MiB, STRIPE_SIZE } from '../units.ts';
import * as kinds from './kinds.ts';

/** What `efc-cli update` does: applies it in place, replaces the serving process, or refuses. */
export type Change = 'live' | 'restart' | 'remount';

export interface OptionSpec<Value = unknown> {
  readonly kind: kinds.Kind<Value>;
  readonly default: Value | undefined;
  readonly change: Change;
  /** Mounts share an agent only when they agree on every `agent` option. */
  readonly scope: 'agent' | 'mount';
  readonly meaning: string;
}

type Row<Value, Default> = OptionSpec<Value> & { readonly default: Default };

function rowsOf(
  scope: OptionSpec['scope'],
): <Value, Default extends Value | undefined>(
  kind: kinds.Kind<Value>,
  fallback: Default,
  change: Change,
  meaning: string,
) => Row<Value, Default> {
  return (kind, fallback, change, meaning) => ({ kind, default: fallback, change, scope, meaning });
}

const perAgent = rowsOf('agent');
const perMount = rowsOf('mount');

const { flag, trueFalse, yesNo, path, pathList, octal, url, address, region, cpuList, integer, powerOfTwo, oneOf } =
  kinds;

/** 1 PiB: beyond any one disk, and still an exact number when counted in bytes. */
const capacity = integer(0, 2 ** 30);
/** Ten years, which is as good as for ever. */
const seconds = integer(0, 315_360_000);
/** The kernel keeps the last 32-bit id to mean "none". */
const id = integer(0, 2 ** 32 - 2);
const logLevel = oneOf('trace', 'debug', 'info', 'warn', 'error');

// biome-ignore format: one option a line
export const OPTION_TABLE = {
  efc: perAgent(flag, false, 'remount', 'Required. Selects this client.'),
  protocol: perAgent(oneOf('oss', 's3'), 'oss', 'remount', 'Required, unless SOURCE starts with `oss://` or `s3://`.'),
  endpoint: perAgent(url, undefined, 'restart', "The service's URL, without the bucket. Unset: HTTPS to the endpoint in SOURCE, or to the region's."),
  region: perAgent(region, undefined, 'restart', 'The signing region. Unset: taken from the endpoint.'),
  path_style: perAgent(flag, false, 'restart', "Put the bucket in the URL's path. Implied when the endpoint is an IP address or `localhost`."),
  passwd_file: perAgent(path, undefined, 'restart', 'A file with `ID:SECRET`, or with `BUCKET:ID:SECRET` lines.'),
  g_oss_STSFile: perAgent(path, undefined, 'restart', 'A JSON file, or a directory of files, with temporary credentials. Read again when it changes.'),
  anonymous: perAgent(flag, false, 'restart', 'A public bucket, with no credential file.'),
  trybind: perAgent(yesNo, true, 'remount', 'Share a running agent of the same bucket. `no`: an agent of its own, as mirroring back-to-origin needs.'),

  g_tier_EnableClusterCache: perAgent(trueFalse, true, 'restart', '`false`: no tiers and no peers.'),
  g_tier_DadiMemCacheCapacityMB: perAgent(capacity, 0, 'live', 'The memory tier, in MiB. 0 is off.'),
  g_tier_DadiDiskCacheCapacityMB: perAgent(capacity, 0, 'live', 'The disk tier, in MiB for each directory. 0 is off.'),
  g_tier_DadiDiskCachePath: perAgent(pathList, [] as string[], 'restart', "The disk tier's directories, as `/a/` or `/a/:/b/`."),
  keep_seconds: perAgent(seconds, 0, 'live', 'Reads evict nothing that was used within this many seconds. For a data set larger than the cache.'),
  g_tier_BlockSize: perAgent(powerOfTwo(64 * KiB, STRIPE_SIZE), MiB, 'restart', 'What a tier stores and evicts, in bytes.'),
  g_tier_DadiCachePageSizeKB: perAgent(powerOfTwo(4, STRIPE_SIZE / KiB), 16, 'restart', 'What a checksum covers, in KiB. At most one block.'),
  g_tier_DadiSdkGetTrafficLimit: perAgent(integer(0, 1024 * GiB), 3 * GiB, 'live', 'Bytes a second that this node pulls from peers and the bucket. 0 is no limit.'),
  prefetch_mb: perAgent(integer(16, 4096), 256, 'restart', 'All read-ahead buffers together, in MiB. At least 8 blocks.'),

  g_tier_DadiIsDistributed: perAgent(trueFalse, true, 'restart', '`false`: one node. With no rootlist, unset means one node and `true` is an error.'),
  g_tier_DadiAddr: perAgent(path, undefined, 'restart', 'The rootlist.'),
  g_tier_DadiRootClientType: perAgent(integer(0, 2), 0, 'restart', '`0` serves and uses the cluster, `1` only serves it, `2` only uses it and stores nothing.'),
  g_tier_DadiP2PPort: perAgent(integer(1, 65535), 17980, 'restart', 'The only port that peers need.'),
  peer_key_file: perAgent(path, undefined, 'restart', 'A secret that all nodes share. Unset: a peer proves that it may read the bucket.'),
  peer_encryption: perAgent(yesNo, true, 'restart', '`no`: file data crosses the network in the clear. Peers are still admitted first.'),

  g_metadata_CacheEnable: perMount(trueFalse, false, 'restart', 'Keep object metadata, so that opens skip the bucket.'),
  metadata_ttl: perMount(seconds, undefined, 'restart', 'Seconds that cached metadata is kept. Unset: until it is cleared.'),
  negative_ttl: perMount(seconds, 0, 'restart', 'Seconds that "no such name" is kept.'),
  g_readdircache_Enable: perMount(trueFalse, true, 'restart', 'Keep listings.'),
  g_readdircache_MaxCount: perMount(integer(0, 10_000_000), 20000, 'restart', 'Listings kept.'),
  g_readdircache_MaxSize: perMount(integer(0, 64 * GiB), 100 * MiB, 'restart', 'Bytes of listings kept.'),
  g_readdircache_RemainTime: perMount(seconds, 3600, 'restart', 'Seconds that a listing is kept.'),
  uid: perMount(id, 0, 'restart', 'The owner of every file. For an ordinary user, the default is that user.'),
  gid: perMount(id, 0, 'restart', "The group of every file. For an ordinary user, the default is that user's."),
  umask: perMount(octal, 0o022, 'restart', 'Permission bits to take away.'),
  passthrough: perMount(yesNo, true, 'restart', '`no`: every read goes through the agent and its checksums.'),
  fetch_on_open: perMount(kinds.endingList, undefined, 'restart', 'Files whose `open` waits until they are cached whole, so that even their first read is by passthrough.'),

  g_server_Port: perAgent(integer(0, 65535), 0, 'restart', 'The management port, by habit 17871. 0 is off.'),
  server_addr: perAgent(address, '127.0.0.1', 'restart', 'Where the management port listens.'),
  server_token_file: perAgent(path, undefined, 'restart', 'A file with the bearer token that the management port asks for.'),
  cpus: perAgent(cpuList, undefined, 'restart', 'Confine the serving process to these CPUs.'),
  log_level: perAgent(logLevel, 'info', 'live', 'The least important messages to log.'),
  foreground: perMount(flag, false, 'remount', 'Stay until the mount ends, and unmount on SIGTERM or SIGINT.'),
};

type Table = typeof OPTION_TABLE;
export type OptionName = keyof Table;

/** Every option by its own name. One that is unset and has no default is `undefined`. */
export type Options = {
  readonly [Name in OptionName]:
    | NonNullable<ReturnType<Table[Name]['kind']['parse']>>
    | Extract<Table[Name]['default'], undefined>;
};

export const OPTION_NAMES: readonly OptionName[] = Object.keys(OPTION_TABLE) as OptionName[];

export const AGENT_OPTION_NAMES: readonly OptionName[] = OPTION_NAMES.filter(
  (name) => OPTION_TABLE[name].scope === 'agent',
);

export const DEFAULT_OPTIONS: Options = Object.fromEntries(
  OPTION_NAMES.map((name) => [name, OPTION_TABLE[name].default]),
) as Options;

/** The value in force, as a user would write it after `NAME=`. */
export function formatOption(options: Options, name: OptionName): string | undefined {
  const { kind }: OptionSpec = OPTION_TABLE[name];
  return options[name] === undefined ? undefined : kind.format(options[name]);
}

/** The `g_tier_DadiRootClientType` of a node that reads from the cluster and stores nothing. */
export const USES_ONLY_ROLE = 2;
