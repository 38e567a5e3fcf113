import { hasCode } from '../errors.ts';
import type { ObjectInfo } from '../origin/origin.ts';
import type { BucketAccess } from './directory-pages.ts';

export type Finding = ObjectInfo | 'directory' | 'missing';

/** Asks the bucket what single names are, without listing their siblings. */
export class Probe {
  readonly #bucket: BucketAccess;

  constructor(bucket: BucketAccess) {
    this.#bucket = bucket;
  }

  /** A directory hides an object of the same name, so a name that was one most likely needs no second request. */
  async identify(key: string, wasDirectory: boolean): Promise<Finding> {
    const early = wasDirectory ? undefined : this.object(key);
    // If the name is a directory, nobody waits for this answer.
    early?.catch(() => {});
    try {
      if (await this.#hasKeysUnder(`${key}/`)) return 'directory';
    } catch (error) {
      // A policy may allow an object and refuse the listing below its name.
      const object = hasCode(error, 'DENIED') ? await (early ?? this.object(key)) : 'missing';
      if (object === 'missing') throw error;
      return object;
    }
    return early ?? this.object(key);
  }

  async object(key: string): Promise<ObjectInfo | 'missing'> {
    return (await this.#bucket.origin.head(key, this.#bucket.signal)) ?? 'missing';
  }

  async #hasKeysUnder(prefix: string): Promise<boolean> {
    let token: string | undefined;
    do {
      const page = await this.#bucket.origin.list({ prefix, recursive: false, maxKeys: 1, token }, this.#bucket.signal);
      if (page.objects.length + page.prefixes.length > 0) return true;
      token = page.nextToken;
    } while (token !== undefined);
    return false;
  }
}
