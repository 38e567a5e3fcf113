import { ADDRCONFIG } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { hasCode } from '../errors.ts';
import { within } from '../supervisor/wait.ts';

/** A working resolver has answered by then. After it, the last answer serves. */
const RENEWAL_WAIT_MS = 200;
const AVOIDED = { max: 256, ttl: 10 * 60_000 };

export interface BookSettings {
  /** How long an answer is used without asking again. */
  readonly freshMs: number;
  /** How long a caller waits when there is no answer to fall back on. */
  readonly patienceMs: number;
  /** Whether "no such name" drops the last answer. */
  readonly believesDenial: boolean;
  readonly resolve?: typeof resolveName;
}

/** It holds one of libuv's threads until the resolver gives up, and cannot be cancelled. */
export async function resolveName(name: string): Promise<string[]> {
  return (await lookup(name, { all: true, hints: ADDRCONFIG })).map(({ address }) => address);
}

/** A host name's addresses. One look-up serves many connections, and its answer outlasts a resolver's outage. */
export class AddressBook {
  readonly #name: string;
  readonly #settings: BookSettings;
  readonly #avoided = new LRUCache<string, true>(AVOIDED);
  #lastAvoided = '';
  #known: readonly string[] = [];
  #askedAt = 0;
  #renewal: { readonly done: Promise<void>; readonly waited: Promise<unknown> } | undefined;
  #turn = 0;

  constructor(name: string, settings: BookSettings) {
    this.#name = name;
    this.#settings = settings;
  }

  /** In the order in which a new connection should try them. They take turns in front, to spread the load. */
  async addresses(): Promise<string[]> {
    if (this.#known.length === 0 || performance.now() - this.#askedAt >= this.#settings.freshMs) await this.#renew();
    const start = this.#turn++ % this.#known.length;
    const firstFamily = isIP(this.#known[0] ?? '');
    const avoidedFamily = this.#avoided.has(this.#lastAvoided) ? isIP(this.#lastAvoided) : 0;
    const badness = (ip: string): number =>
      4 * Number(this.#avoided.has(ip)) + 2 * Number(isIP(ip) === avoidedFamily) + Number(isIP(ip) !== firstFamily);
    return [...this.#known.slice(start), ...this.#known.slice(0, start)].sort((a, b) => badness(a) - badness(b));
  }

  /** These failed a connection. They go last for a while, and the other family goes first. */
  avoid(addresses: readonly string[]): void {
    for (const ip of addresses) {
      this.#avoided.set(ip, true);
      this.#lastAvoided = ip;
    }
  }

  /** A request went unanswered, so the name may have moved. */
  doubt(): void {
    this.#askedAt = Number.NEGATIVE_INFINITY;
  }

  async #renew(): Promise<void> {
    if (!this.#renewal) {
      const done = this.#ask();
      this.#renewal = { done, waited: Promise.race([done.catch(() => {}), sleep(RENEWAL_WAIT_MS)]) };
    }
    const { done, waited } = this.#renewal;
    if (this.#known.length > 0) await waited;
    if (this.#known.length > 0) return;
    const silence = Object.assign(new Error('DNS does not answer'), { code: 'EAI_AGAIN' });
    await within(done, this.#settings.patienceMs, silence);
  }

  async #ask(): Promise<void> {
    try {
      this.#known = await (this.#settings.resolve ?? resolveName)(this.#name);
    } catch (error) {
      if (this.#settings.believesDenial && hasCode(error, 'ENOTFOUND')) this.#known = [];
      throw error;
    } finally {
      this.#askedAt = performance.now();
      this.#renewal = undefined;
    }
  }
}
