import { hash } from 'node:crypto';
import { SILENCE_MS } from '../limits.ts';
import { inheritLists, listsBefore } from '../list-text.ts';
import { Hello, PROTOCOL_VERSION, parseMessage, type Refusal, type Ticket, Versioned, Welcome } from '../messages.ts';
import type { Membership } from '../routing/membership.ts';
import type { Grant, Grants } from './grants.ts';
import type { Prover } from './peer-key.ts';
import { describeRefusal } from './refusals.ts';
import { StrangerBudget } from './stranger-budget.ts';

/** The other side is answered before it takes this node for silent. The check goes on, and counts next time. */
const CHECK_WAIT_MS = SILENCE_MS - 1000;
const CHECK_LIMIT_MS = 15_000;

/** The Noise identities at the two ends of a connection. */
export interface Ends {
  readonly local: string;
  readonly remote: string;
}

export interface AdmissionParts {
  readonly bucketId: string;
  readonly prover: Prover;
  readonly usesKey: boolean;
  readonly clear: boolean;
  readonly grants: Grants;
  readonly self: string;
  readonly serves: boolean;
  readonly membership: Membership;
  prefixes(): readonly string[];
}

/**
 * Mutual admission, in one round trip. The dialler shows its proofs first, as it chose the address from its own
 * rootlist. The listener, whom anybody can reach, shows nothing until they have passed.
 */
export class Admission {
  readonly #parts: AdmissionParts;
  readonly #bucket: string;
  readonly #budget = new StrangerBudget(() => performance.now());
  /** Checks under way, by identity. */
  readonly #checks = new Map<string, Promise<Refusal | undefined>>();

  constructor(parts: AdmissionParts) {
    this.#parts = parts;
    this.#bucket = hash('sha256', parts.bucketId);
  }

  async hello({ local, remote }: Ends): Promise<Hello> {
    const { prover, usesKey, clear, self, serves, membership, prefixes } = this.#parts;
    const binding = this.#binding(local, remote);
    const proofs = await Promise.all(
      prefixes().map(async (prefix) => ({ prefix, proof: await prover.proveAccess(prefix, binding) })),
    );
    return {
      version: PROTOCOL_VERSION,
      bucket: this.#bucket,
      usesKey,
      clear,
      address: self,
      serves,
      rootlist: membership.digest,
      isNewcomer: membership.earlier.length === 0,
      proofs,
    };
  }

  /** The listener's answer to a hello from the IP address `source`. Throws on garbage. */
  async welcome(ends: Ends, json: string, source: string): Promise<Welcome> {
    const { grants, clear, membership, prefixes } = this.#parts;
    const hello = parseMessage(Hello, json);
    if (!hello) {
      const version = parseMessage(Versioned, json)?.version ?? PROTOCOL_VERSION;
      if (version === PROTOCOL_VERSION) throw new Error('the peer sent a bad hello');
      return { refused: 'version' };
    }
    if (prefixes().length === 0) return { refused: 'starting' };
    const grant = await this.#judge(ends, hello, source);
    if (typeof grant === 'string') return { refused: grant };
    const earlierLists = hello.isNewcomer ? listsBefore(membership, hello.rootlist) : [];
    return { hello: await this.hello(ends), ticket: grants.ticket(grant, clear && hello.clear), earlierLists };
  }

  /** The dialler's verdict on a welcome. Fails unless each side has admitted the other. */
  async conclude(ends: Ends, json: string): Promise<{ grant: Grant; ticket: Ticket }> {
    const { usesKey, clear, membership } = this.#parts;
    const welcome = parseMessage(Welcome, json);
    if (!welcome) throw new Error('the peer sent a bad welcome');
    if ('refused' in welcome) throw describeRefusal(welcome.refused, 'peer', usesKey);
    if (welcome.ticket.clear && !clear) throw new Error('the peer offered an unencrypted lane');
    const grant = await this.#judge(ends, welcome.hello, undefined);
    if (typeof grant === 'string') throw describeRefusal(grant, 'self', usesKey);
    inheritLists(membership, welcome.earlierLists);
    return { grant, ticket: welcome.ticket };
  }

  /** Names who proves to whom, so a proof is of no use on any other pair of identities, nor in the other direction. */
  #binding(prover: string, verifier: string): string {
    return hash('sha256', JSON.stringify(['efc admission', PROTOCOL_VERSION, this.#bucket, prover, verifier]));
  }

  async #judge(ends: Ends, hello: Hello, source: string | undefined): Promise<Grant | Refusal> {
    const { grants, usesKey } = this.#parts;
    if (hello.usesKey !== usesKey) return usesKey ? 'needs-key' : 'has-no-key';
    if (hello.bucket !== this.#bucket) return 'bucket';
    const check =
      this.#checks.get(ends.remote) ?? this.#check(ends, hello, source).finally(() => this.#checks.delete(ends.remote));
    this.#checks.set(ends.remote, check);
    const { promise: late, resolve } = Promise.withResolvers<Refusal>();
    using _deadline = setTimeout(resolve, CHECK_WAIT_MS, 'unverified');
    const refusal = await Promise.race([check, late]);
    if (!grants.byIdentity(ends.remote)) return refusal ?? 'starting';
    const grant = grants.admit(ends.remote);
    const { address, serves, rootlist } = hello;
    const prefixes = hello.proofs.map(({ prefix }) => prefix).filter((prefix) => grant.proven.has(prefix));
    return Object.assign(grant, { address, serves, rootlist, prefixes });
  }

  /** Checks the proofs that are new. A stranger's first must pass before its others cost anything. */
  async #check(ends: Ends, { proofs }: Hello, source: string | undefined): Promise<Refusal | undefined> {
    const known = this.#parts.grants.byIdentity(ends.remote);
    const fresh = proofs.filter(({ prefix }) => !known?.proven.has(prefix));
    const first = known ? undefined : fresh.shift();
    const refusal = first && (await this.#verify(ends, first, source));
    if (refusal) return refusal;
    for (const proof of fresh) await this.#verify(ends, proof, source);
    return undefined;
  }

  async #verify(
    { local, remote }: Ends,
    { prefix, proof }: Hello['proofs'][number],
    source: string | undefined,
  ): Promise<Refusal | undefined> {
    const { prover, grants, usesKey, membership } = this.#parts;
    const isListed = (): boolean => membership.placement.members.some(({ host }) => host === source);
    const refund = source === undefined || usesKey ? (): void => {} : this.#budget.spend(source, isListed());
    if (!refund) return 'unverified';
    const signal = AbortSignal.timeout(CHECK_LIMIT_MS);
    const good = await prover.verifyAccess(prefix, this.#binding(remote, local), proof, signal).catch(() => undefined);
    if (!good) return good === false ? 'proof' : 'unverified';
    refund();
    grants.admit(remote).proven.add(prefix);
    return undefined;
  }
}
