import type { ObjectVersion } from '../object-version.ts';
import type { ListPage, ObjectInfo } from '../origin/origin.ts';
import { WHOLE_FILES } from '../read/whole-reads.ts';
import type { CachePolicy } from './cache-policy.ts';
import type { BucketAccess } from './directory-pages.ts';
import { agree, bareEntry, describes, type Entry, fileEntry, keepable, tick } from './entry.ts';
import type { Listing } from './listing.ts';
import { ListingCache } from './listing-cache.ts';
import { MetadataCache } from './metadata-cache.ts';
import { NamePrefetch } from './name-prefetch.ts';
import { isShowable, parentPrefix } from './names.ts';
import type { Finding, Probe } from './probe.ts';

/** Longer than the lookups of one command take, and short for someone who waits for a change. */
const WATCHED_MS = 2000;

/** A file that nobody has asked for must not be tied to a version for longer than one path takes to follow. */
const FIRST_CHILD_MS = 1000;

function isFresh(entry: Entry | undefined): entry is Entry {
  return entry !== undefined && entry.kind !== 'unsure' && performance.now() < entry.expiresAt;
}

function holdsAgainst(entry: Entry, rival: Entry | undefined): boolean {
  return rival === undefined || entry.askedAt >= rival.askedAt || agree(entry, rival);
}

/** What is known of the bucket's names, from listings and from single answers. The one asked for last wins. */
export class Catalog {
  readonly listings: ListingCache;
  readonly metadata: MetadataCache;
  readonly policy: CachePolicy;
  readonly #probe: Probe;
  /** Without the metadata cache, a listing would make `stat` older than it is allowed to be. */
  readonly #names: NamePrefetch | undefined;
  /** Kept for `FIRST_CHILD_MS`, unless they are looked up. */
  readonly #firstChildren = new WeakSet<Entry>();

  constructor(policy: CachePolicy, bucket: BucketAccess, probe: Probe) {
    this.policy = policy;
    this.#probe = probe;
    this.metadata = new MetadataCache(policy);
    this.listings = new ListingCache(policy, bucket, (listing, entries) => this.#onPage(listing, entries));
    this.#names = policy.trustsMetadata ? new NamePrefetch(this.listings, policy.listingMs) : undefined;
  }

  /** An answer that may still be used. A name that a listing lacks is not known: it may be new, or mirrored. */
  known(key: string): Entry | undefined {
    const single = this.metadata.get(key);
    const fresh = isFresh(single) ? single : undefined;
    const listed = this.listings.current(parentPrefix(key))?.entries.find(key, fresh?.askedAt);
    if (fresh && holdsAgainst(fresh, listed)) return fresh;
    return isFresh(listed) && holdsAgainst(listed, single) ? listed : undefined;
  }

  /**
   * `known`, for a lookup. Someone who keeps asking about one file without opening it is waiting for it to change, and
   * a listing would go on giving the old answer for an hour.
   */
  recall(key: string): Entry | undefined {
    const known = this.known(key);
    if (known !== undefined && this.#firstChildren.has(known)) {
      this.#keep(known, performance.now());
      return this.known(key);
    }
    if (known === undefined || known === this.metadata.get(key)) return known;
    const listing = this.listings.current(parentPrefix(key));
    // A name that is in use outlasts the guess that brought it.
    if (listing && this.#names?.hasExtended(listing)) this.#keep(known, listing.begunAt);
    if (this.policy.trustsMetadata || known.kind !== 'file' || listing === undefined) return known;
    if (listing.watched?.key !== key) listing.watched = { key, since: performance.now() };
    return performance.now() - listing.watched.since < WATCHED_MS ? known : undefined;
  }

  /** An open makes its own request, so its lookups need none. */
  noteOpen(key: string): void {
    const listing = this.listings.current(parentPrefix(key));
    if (listing !== undefined) listing.watched = undefined;
  }

  /** A reader had to wait for the bucket to send the start of a file. */
  noteColdRead({ key, size }: ObjectVersion): void {
    // Larger files are never fetched ahead of their open.
    if (size <= WHOLE_FILES.size) this.#names?.onWait(key, 'reads');
  }

  /** Asks the bucket what a name is. It never joins an earlier request, whose answer could predate the caller. */
  async ask(key: string, wasDirectory: boolean): Promise<Entry> {
    const askedAt = tick();
    const found = await this.#probe.identify(key, wasDirectory, (page) => this.#learnFirstChild(key, page, askedAt));
    const entry = this.#learn(key, found, askedAt);
    if (entry.kind !== 'missing') this.#names?.onWait(key, 'lookups');
    return this.known(key) ?? entry;
  }

  /** Whether the bucket holds this version now, by one request. */
  async confirm(version: ObjectVersion): Promise<boolean> {
    const { key } = version;
    const askedAt = tick();
    const found = await this.#probe.object(key);
    if (found === 'missing') this.#unlist(key, askedAt);
    else if (!describes(this.known(key), found)) this.#learn(key, found, askedAt);
    return found !== 'missing' && found.etag === version.etag && found.size === version.size;
  }

  /** Drops what is known of a version that turned out to be gone. */
  doubt(version: ObjectVersion): void {
    if (describes(this.known(version.key), version)) this.#learn(version.key, 'unsure', tick());
  }

  /** Takes in an object that was seen elsewhere, and the directories between `root` and it. */
  remember(info: ObjectInfo, root: string): void {
    if (!this.policy.trustsMetadata || !info.key.startsWith(root)) return;
    const names = info.key.slice(root.length).split('/');
    let prefix = root;
    for (const [depth, name] of names.entries()) {
      if (!isShowable(name)) return;
      const key = prefix + name;
      if (this.known(key)?.kind !== 'directory')
        this.#learn(key, depth < names.length - 1 ? 'directory' : info, tick());
      prefix = `${key}/`;
    }
  }

  clearListings(): void {
    this.listings.clear();
    this.#names?.clear();
    if (!this.policy.trustsMetadata) this.metadata.clear();
  }

  /** Listings go too, since they would answer with the same metadata. */
  clearMetadata(): void {
    this.clearListings();
    this.metadata.clear();
  }

  #learn(key: string, finding: Finding | 'unsure', askedAt: number): Entry {
    const lifeMs = this.policy.entryMs[typeof finding === 'string' ? finding : 'file'];
    const stamp = { askedAt, expiresAt: performance.now() + lifeMs };
    return this.#store(typeof finding === 'string' ? bareEntry(finding, key, stamp) : fileEntry(finding, stamp));
  }

  /** The answer that shows a directory names its first child. In a chain of lone children, that saves every second lookup. */
  #learnFirstChild(directory: string, { objects, prefixes, nextToken }: ListPage, askedAt: number): void {
    if (!this.policy.trustsMetadata) return;
    // A directory on a later page may hide the object.
    const file = nextToken === undefined && prefixes.length === 0 && !objects[0]?.isSymlink ? objects[0] : undefined;
    const key = file?.key ?? prefixes[0]?.slice(0, -1);
    if (key === undefined || !isShowable(key.slice(directory.length + 1)) || this.known(key)) return;
    const stamp = { askedAt, expiresAt: performance.now() + FIRST_CHILD_MS };
    const entry = keepable(file ? fileEntry(file, stamp) : bareEntry('directory', key, stamp), stamp.expiresAt);
    this.#firstChildren.add(entry);
    this.metadata.put(entry);
  }

  /** A file or directory has gone. The other kind may have taken its name, so the next lookup must still ask. */
  #unlist(key: string, askedAt: number): void {
    this.#store(bareEntry('missing', key, { askedAt, expiresAt: 0 }));
  }

  #store(answer: Entry): Entry {
    const entry = keepable(answer, answer.expiresAt);
    this.metadata.put(entry);
    const listing = this.listings.current(parentPrefix(entry.key));
    listing?.entries.correct(entry, listing.expiresAt);
    return entry;
  }

  #onPage(listing: Listing, entries: readonly Entry[]): void {
    if (listing.isVoid && listing.prefix !== '') this.#unlist(listing.prefix.slice(0, -1), tick());
    if (!this.policy.trustsMetadata) return;
    const now = performance.now();
    // All its names would push out those in use. It renews these, or their older answers would return after it.
    const isForLookups = listing.isUnread && this.#names?.hasExtended(listing);
    for (const entry of entries) if (!isForLookups || this.metadata.get(entry.key)) this.#keep(entry, now);
  }

  #keep(entry: Entry, since: number): void {
    this.metadata.put(keepable(entry, since + this.policy.entryMs[entry.kind]));
  }
}
