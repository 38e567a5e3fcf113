import { LRUCache } from 'lru-cache';

interface Allowance {
  readonly burst: number;
  readonly perSecond: number;
}

const PER_SOURCE: Allowance = { burst: 16, perSecond: 1 };
/** For all sources that are not in the rootlist, so that they cannot use up what members need. */
const UNLISTED: Allowance = { burst: 128, perSecond: 10 };
const MAX_SOURCES = 4096;

/** Limits the bucket requests that bad proofs can cause. A proof that turns out good costs its sender nothing. */
export class StrangerBudget {
  readonly #now: () => number;
  readonly #spent = new LRUCache<string, { tokens: number; at: number }>({ max: MAX_SOURCES });

  constructor(now: () => number) {
    this.#now = now;
  }

  /** Pays for one check, and returns the refund; or `undefined` if the source must wait. */
  spend(source: string, isListed: boolean): (() => void) | undefined {
    const accounts = [this.#account(source, PER_SOURCE), ...(isListed ? [] : [this.#account('unlisted', UNLISTED)])];
    if (accounts.some(({ tokens }) => tokens < 1)) return undefined;
    for (const account of accounts) account.tokens--;
    return (): void => {
      for (const account of accounts) account.tokens++;
    };
  }

  #account(name: string, { burst, perSecond }: Allowance): { tokens: number } {
    const now = this.#now();
    const account = this.#spent.get(name) ?? { tokens: burst, at: now };
    account.tokens = Math.min(burst, account.tokens + ((now - account.at) / 1000) * perSecond);
    account.at = now;
    this.#spent.set(name, account);
    return account;
  }
}
