import { hash } from 'node:crypto';
import { KiB } from '../units.ts';
import type { Call } from './address.ts';
import { CREDENTIAL_VALUE, type Credentials } from './credentials/forms.ts';
import { listCall, parseListing } from './listing.ts';
import type { MetadataClient } from './metadata-client.ts';
import { refusal } from './refusal.ts';
import type { Dialect } from './signing/dialect.ts';
import type { Signer } from './signing/signer.ts';

// A proof is the signatures of two requests for a name that does not exist: a listing and a HEAD. The bucket's
// answers show both rights and tell nothing of its contents, so a proof is worth nothing to whoever else gets it.

const VERSION = 'v1';
/** Above the longest ID and token together. */
const MAX_PROOF_LENGTH = 17 * KiB;
const SIGNED_PROOF = new RegExp(`^${VERSION} (\\d{8}T\\d{6}Z) ([\\da-f]{64}) ([\\da-f]{64}) ([^ ,/]+)(?: ([^ ]+))?$`);
const UNSIGNED_PROOF = `${VERSION} anonymous`;

/** The headers that a proof gives each of its requests. */
export interface ProofHeaders {
  readonly list: Record<string, string>;
  readonly head: Record<string, string>;
}

/** The binding is part of the name, and so of what is signed. */
export function proofKey(prefix: string, binding: string): string {
  return `${prefix}.efc-admission-${hash('sha256', binding, 'hex')}`;
}

function callsFor(key: string): { list: Call; head: Call } {
  return { list: listCall({ prefix: key, recursive: false, maxKeys: 1 }), head: { method: 'HEAD', key } };
}

export function writeProof(signer: Signer, credentials: Credentials | undefined, key: string): string {
  if (!credentials) return UNSIGNED_PROOF;
  const stamp = signer.stamp(credentials);
  const { list, head } = callsFor(key);
  const signatures = [list, head].map((call) => signer.dialect.signature(call, stamp, credentials.secret));
  return [VERSION, stamp.date, ...signatures, stamp.accessKeyId, stamp.token ?? ''].join(' ').trimEnd();
}

/** `undefined` unless every field has its exact form: a proof comes from a stranger. */
export function readProof(dialect: Dialect, proof: string): ProofHeaders | undefined {
  if (proof === UNSIGNED_PROOF) return { list: {}, head: {} };
  const match = proof.length <= MAX_PROOF_LENGTH ? SIGNED_PROOF.exec(proof) : null;
  const [, date = '', list = '', head = '', accessKeyId = '', token] = match ?? [];
  if (!CREDENTIAL_VALUE.test(accessKeyId) || (token !== undefined && !CREDENTIAL_VALUE.test(token))) return undefined;
  const stamp = { accessKeyId, token, date };
  return { list: dialect.headers(stamp, list), head: dialect.headers(stamp, head) };
}

/** One attempt, without this node's own credentials. Throws a `Failure` if the bucket cannot say. */
export async function presentProof(
  client: MetadataClient,
  key: string,
  headers: ProofHeaders,
  signal: AbortSignal | undefined,
): Promise<boolean> {
  const calls = callsFor(key);
  // Together, since a reader waits for both ends of a connection to do this in turn.
  const [listing, head] = await Promise.all([
    client.send({ operation: 'list', call: calls.list, headers: headers.list, signal }),
    client.send({ operation: 'head', call: calls.head, headers: headers.head, signal }),
  ]);
  if (listing.status !== 200 && refusal(listing).code === 'DENIED') return false;
  parseListing(listing, key, false);
  if (head.status === 404 || head.status === 200) return true;
  const failure = refusal(head);
  if (failure.code === 'DENIED') return false;
  throw failure;
}
