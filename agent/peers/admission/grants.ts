import { randomBytes } from 'node:crypto';
import { ID_SIZE, ticketKey } from '../lane/lane-keys.ts';
import type { Ticket } from '../messages.ts';

/** Room for the largest rootlist and its role 2 nodes. Past this, the peer heard from least lately must be admitted anew. */
const MAX_GRANTS = 16_384;

/** What this node has established about one run of a peer, which its Noise identity stands for. */
export interface Grant {
  readonly identity: string;
  readonly ticketId: string;
  /** Every prefix for which it has ever shown a good proof. */
  readonly proven: Set<string>;
  /** Those of them that it has mounted now. */
  prefixes: readonly string[];
  address: string;
  serves: boolean;
  /** Its rootlist's digest, when last heard from. */
  rootlist: string;
}

/** The admitted peers. A grant outlives its connections, so neither an idle spell nor a bucket outage ends it. */
export class Grants {
  /** All lane keys derive from it. */
  readonly secret: Uint8Array = randomBytes(32);
  readonly #byIdentity = new Map<string, Grant>();
  readonly #byTicket = new Map<string, Grant>();

  byIdentity(identity: string): Grant | undefined {
    return this.#byIdentity.get(identity);
  }

  byTicket(id: string): Grant | undefined {
    return this.#byTicket.get(id);
  }

  /** Finds or makes the grant of a peer that has shown a good proof. */
  admit(identity: string): Grant {
    const grant = this.#byIdentity.get(identity) ?? {
      identity,
      ticketId: randomBytes(ID_SIZE).toString('hex'),
      proven: new Set<string>(),
      prefixes: [],
      address: '',
      serves: false,
      rootlist: '',
    };
    this.#byIdentity.delete(identity);
    this.#byIdentity.set(identity, grant);
    this.#byTicket.set(grant.ticketId, grant);
    const [oldest] = this.#byIdentity.values();
    if (oldest && this.#byIdentity.size > MAX_GRANTS) {
      this.#byIdentity.delete(oldest.identity);
      this.#byTicket.delete(oldest.ticketId);
    }
    return grant;
  }

  ticket({ ticketId: id }: Grant, clear: boolean): Ticket {
    return { id, key: ticketKey(this.secret, id, clear).toString('hex'), clear, takesHurry: true };
  }
}
