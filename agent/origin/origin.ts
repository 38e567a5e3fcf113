import type { ObjectVersion } from '../object-version.ts';
import type { Transfer } from '../workers/transfer.ts';
import type { CredentialSource } from './credentials/read-file.ts';

export interface ObjectInfo extends ObjectVersion {
  readonly modifiedMs: number;
}

export interface ListedObject extends ObjectInfo {
  /** Its listed size and ETag are the link's own. `head` gives those of the bytes that a read returns. */
  readonly isSymlink: boolean;
}

/** `folder`: the store keeps a directory of that name, and no object. */
export type HeadResult = ObjectInfo | 'folder' | undefined;

export interface ListRequest {
  readonly prefix: string;
  /** `false` folds what lies below the next `/` into `prefixes`. */
  readonly recursive: boolean;
  readonly token?: string | undefined;
  /** At most 1,000, the default. */
  readonly maxKeys?: number;
}

/** Each array is in the bucket's order, by UTF-8 bytes. A page may be empty and still have a `nextToken`. */
export interface ListPage {
  readonly objects: readonly ListedObject[];
  readonly prefixes: readonly string[];
  readonly nextToken: string | undefined;
}

export interface Usage {
  readonly bytes: number;
  readonly objects: number;
}

/** Every call retries by itself and ends by a deadline, with an `EfcError` or the signal's reason. */
export interface Origin {
  /** Tells this bucket from any other, and is the same on every node that mounts it. */
  readonly id: string;
  /** `undefined` only when the bucket says that there is no such object. */
  head(key: string, signal?: AbortSignal): Promise<HeadResult>;
  list(request: ListRequest, signal?: AbortSignal): Promise<ListPage>;
  /** Completes the transfer from its version alone, or fails: `STALE`, `ARCHIVED`, `DENIED` or `UNAVAILABLE`. */
  fill(transfer: Transfer): Promise<void>;
  /** The last known totals, at once. Starts a refresh when they are old. */
  usage(): Usage | undefined;
  /** Fails with a line for the user unless `prefix` can be listed. */
  checkAccess(prefix: string): Promise<{ isEmpty: boolean }>;
  /** A short-lived signed request that shows the right to read under `prefix`. It is valid for `binding` alone. */
  proveAccess(prefix: string, binding: string): Promise<string>;
  /** Sends a peer's proof to this node's own endpoint. `false` if the bucket refuses it; throws if it cannot say. */
  verifyAccess(prefix: string, binding: string, proof: string, signal?: AbortSignal): Promise<boolean>;
  status(): OriginStatus;
  close(): Promise<void>;
}

export interface OriginStatus {
  readonly endpoint: string;
  readonly bucket: string;
  readonly credentials: 'passwd_file' | 'sts' | 'anonymous';
  readonly credentialsExpireMs: number | undefined;
  /** Why the credential file's latest update was not taken. */
  readonly credentialsProblem: string | undefined;
}

export interface OriginSettings {
  readonly protocol: 'oss' | 's3';
  readonly bucket: string;
  /** A URL with no bucket in it, such as `https://oss-cn-hangzhou.aliyuncs.com`. */
  readonly endpoint: string;
  readonly region: string;
  readonly pathStyle: boolean;
  readonly credentials: CredentialSource | { kind: 'anonymous' };
  /** Ask with GET for what HEAD does not find, since only a GET makes OSS mirror an object. */
  readonly mirroring: boolean;
}

/** One finished HTTP request. `status` is 0 when no reply came. */
export interface BucketRequest {
  readonly operation: 'get' | 'head' | 'list' | 'stat';
  readonly status: number;
  readonly bytes: number;
  readonly seconds: number;
}

/** They name files with more authorities to trust for the endpoint. */
export const TRUST_VARIABLES: readonly string[] = ['NODE_EXTRA_CA_CERTS', 'SSL_CERT_FILE'];
