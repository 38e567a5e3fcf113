import type { Logger } from 'pino';
import type { ListedObject, Origin } from '../origin/origin.ts';
import { bareEntry, type Entry, fileEntry, type Stamp } from './entry.ts';
import { isShowable } from './names.ts';
import { Probe } from './probe.ts';
import { type Child, ShadowFilter } from './shadowing.ts';

/** Symlink objects asked about at once: a page of them then takes about 30 round trips. */
const LINKS_AT_ONCE = 32;
/** Each costs a request, so a page with more is not worth guessing. */
const MAX_GUESSED_LINKS = 4;

export interface BucketAccess {
  readonly origin: Origin;
  /** Aborts when the mount stops. */
  readonly signal: AbortSignal;
  readonly log: Logger;
}

/** Reads one directory from the bucket, a page at a time, as the entries that show. */
export class DirectoryPages {
  isDone = false;
  /** Whether any key lies under the prefix, be it hidden or a marker. */
  sawKeys = false;
  readonly #prefix: string;
  readonly #bucket: BucketAccess;
  readonly #shadows = new ShadowFilter();
  #token: string | undefined;
  #hasWarned = false;

  constructor(prefix: string, bucket: BucketAccess) {
    this.#prefix = prefix;
    this.#bucket = bucket;
  }

  /** One call at a time. After a failure, the next call asks for the same page. */
  async next(stamp: Stamp, isGuess: () => boolean): Promise<Entry[]> {
    const { origin, signal } = this.#bucket;
    const page = await origin.list({ prefix: this.#prefix, recursive: false, token: this.#token }, signal);
    if (isGuess() && page.objects.filter(({ isSymlink }) => isSymlink).length > MAX_GUESSED_LINKS)
      throw new Error('too many links for a guess');
    const children = this.#shadows.accept(page).filter((child) => this.#shows(child));
    const links = await this.#followLinks(children, stamp);
    this.#token = page.nextToken;
    this.isDone = page.nextToken === undefined;
    this.sawKeys ||= page.objects.length + page.prefixes.length > 0;
    return children.map((child) =>
      typeof child === 'string'
        ? bareEntry('directory', child.slice(0, -1), stamp)
        : (links.get(child) ?? fileEntry(child, stamp)),
    );
  }

  #shows(child: Child): boolean {
    const key = typeof child === 'string' ? child : child.key;
    const name = key.slice(this.#prefix.length, typeof child === 'string' ? -1 : undefined);
    if (isShowable(name)) return true;
    const isOwnMarker = key === this.#prefix;
    if (!isOwnMarker && !this.#hasWarned) {
      this.#hasWarned = true;
      this.#bucket.log.warn({ key }, 'Left out keys that cannot be paths. Rename them to read them here');
    }
    return false;
  }

  async #followLinks(children: readonly Child[], stamp: Stamp): Promise<Map<Child, Entry>> {
    const links = children.filter((child): child is ListedObject => typeof child !== 'string' && child.isSymlink);
    const entries = new Map<Child, Entry>();
    const probe = new Probe(this.#bucket);
    const follow = async (): Promise<void> => {
      for (let link = links.pop(); link !== undefined; link = links.pop()) {
        try {
          const target = await probe.linkTarget(link);
          entries.set(link, target === 'missing' ? bareEntry(target, link.key, stamp) : fileEntry(target, stamp));
        } catch {
          // The bucket is failing, so do not wait for each link. Their names show, and lookups ask again.
          for (const each of [link, ...links.splice(0)]) entries.set(each, bareEntry('unsure', each.key, stamp));
        }
      }
    };
    await Promise.all(Array.from({ length: Math.min(links.length, LINKS_AT_ONCE) }, follow));
    return entries;
  }
}
