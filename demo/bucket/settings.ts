import { MiB } from '../../agent/units.ts';

export type Dialect = 'oss' | 's3';
export type Operation = 'get' | 'head' | 'list' | 'stat';

export interface Credential {
  readonly id: string;
  readonly secret: string;
  /** Makes it an STS credential. */
  readonly token?: string;
  readonly expiresMs?: number;
  /** It may list and read only under this prefix. */
  readonly prefix?: string;
}

/** What can change while the bucket runs. */
export interface Behaviour {
  credentials: readonly Credential[];
  /** Whether unsigned requests may read. */
  anonymous: boolean;
  /** Listed, but refused on HEAD and GET. */
  deniedKeys: readonly string[];
  denyStat: boolean;
  /** How far the bucket's clock is ahead. */
  clockSkewMs: number;
  latencyMs: number;
  /** Bytes a second on each connection. 0 is no limit. */
  rate: number;
  /** Cuts listing pages short of what was asked for. */
  pageSize: number;
  /** Puts an empty, truncated page before every real one. */
  emptyPages: boolean;
}

export interface BucketSettings extends Partial<Behaviour> {
  readonly name?: string;
  readonly region?: string;
  /** What mounts and unsigned requests speak. A signed request is answered in the dialect of its signature. */
  readonly dialect?: Dialect;
  /** Its files are the bucket's objects. It is never written to. */
  readonly dir?: string;
  readonly host?: string;
  readonly port?: number;
  /** PEM text. Turns HTTPS on. */
  readonly tls?: { readonly key: string; readonly cert: string };
}

export const DEFAULT_CREDENTIAL: Credential = { id: 'local-id', secret: 'local-secret' };

export const DEFAULTS: Behaviour & { name: string; region: string; dialect: Dialect; host: string; port: number } = {
  name: 'local-bucket',
  region: 'cn-hangzhou',
  dialect: 'oss',
  host: '127.0.0.1',
  port: 0,
  credentials: [DEFAULT_CREDENTIAL],
  anonymous: false,
  deniedKeys: [],
  denyStat: false,
  clockSkewMs: 0,
  latencyMs: 0,
  rate: 0,
  pageSize: 1000,
  emptyPages: false,
};

export type Settings = typeof DEFAULTS & Pick<BucketSettings, 'dir' | 'tls'>;

/** A bucket in the same region, as one connection sees it. */
export const LIKE_A_REAL_BUCKET = { latencyMs: 20, rate: 100 * MiB } as const;
