import { hasCode } from '../errors.ts';
import { Failure } from '../origin/failure.ts';
import type { ListPage, ObjectInfo, Origin } from '../origin/origin.ts';

export type Finding = ObjectInfo | 'directory' | 'missing';

export interface ProbeParts {
  readonly origin: Origin;
  readonly signal: AbortSignal;
}

/** Asks the bucket what single names are, without listing their siblings. */
export class Probe {
  readonly #bucket: ProbeParts;

  constructor(bucket: ProbeParts) {
    this.#bucket = bucket;
  }

  /** A directory hides an object of the same name, so a name that is likely one seldom needs a second request. */
  async identify(key: string, isLikelyDirectory: boolean, onFirstPage?: (page: ListPage) => void): Promise<Finding> {
    const early = isLikelyDirectory ? undefined : this.#head(key);
    // If the name is a directory, nobody waits for this answer.
    early?.catch(() => {});
    try {
      const page = await this.#firstUnder(`${key}/`);
      if (page) {
        onFirstPage?.(page);
        return 'directory';
      }
    } catch (error) {
      // A policy may allow an object and refuse the listing below its name.
      const object = hasCode(error, 'DENIED') ? await (early ?? this.#head(key)) : 'missing';
      if (object === 'missing') throw error;
      return object;
    }
    return early ?? this.#head(key);
  }

  async object(key: string): Promise<ObjectInfo | 'missing'> {
    const found = await this.#head(key);
    return found === 'directory' ? 'missing' : found;
  }

  /** A symlink object is listed with its own size and ETag. This gives its target's. */
  async linkTarget(link: ObjectInfo): Promise<ObjectInfo | 'missing'> {
    try {
      return await this.object(link.key);
    } catch (error) {
      // A link that is denied or leads to a link shows as it was listed, and fails only when it is read.
      if (error instanceof Failure && (error.kind === 'final' || error.kind === 'forbidden')) return link;
      throw error;
    }
  }

  async #head(key: string): Promise<Finding> {
    const found = await this.#bucket.origin.head(key, this.#bucket.signal);
    return found === 'folder' ? 'directory' : (found ?? 'missing');
  }

  async #firstUnder(prefix: string): Promise<ListPage | undefined> {
    let token: string | undefined;
    do {
      const page = await this.#bucket.origin.list({ prefix, recursive: false, maxKeys: 1, token }, this.#bucket.signal);
      if (page.objects.length + page.prefixes.length > 0) return page;
      token = page.nextToken;
    } while (token !== undefined);
    return undefined;
  }
}
