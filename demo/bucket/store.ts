import { fromSortable, lowerBound, toSortable } from './encoding.ts';
import type { ObjectSource, Seek, StoredObject, Totals } from './objects.ts';

export interface Entry {
  /** In sortable form. */
  readonly position: string;
  readonly key: string;
  /** Absent for a common prefix. */
  readonly object?: StoredObject;
}

/** Every object: those that were put, over those of the sources. */
export class Store {
  /** `null` hides a source's object. */
  readonly #overlay = new Map<string, StoredObject | null>();
  readonly #sources: ObjectSource[] = [];
  #sortedKeys: string[] | undefined;

  addSource(source: ObjectSource): void {
    this.#sources.unshift(source);
  }

  set(key: string, object: StoredObject | null): void {
    if (!this.#overlay.has(key)) this.#sortedKeys = undefined;
    this.#overlay.set(key, object);
  }

  get(key: string): StoredObject | undefined {
    if (this.#overlay.has(key)) return this.#overlay.get(key) ?? undefined;
    for (const source of this.#sources) {
      const object = source.get(key);
      if (object) return object;
    }
    return undefined;
  }

  /** Entries under `prefix` in byte order, from the sortable position `from`. */
  *list(prefix: string, delimiter: string, from: string, sources = this.#sources): Generator<Entry> {
    const start = toSortable(prefix);
    const fold = toSortable(delimiter);
    const seek = this.#seeker(sources);
    for (let position = seek(from > start ? from : start); position?.startsWith(start); ) {
      const key = fromSortable(position);
      const object = this.get(key);
      const foldAt = fold ? position.indexOf(fold, start.length) : -1;
      const listed = object !== undefined && !object.mirrored;
      if (listed && foldAt >= 0) {
        const common = position.slice(0, foldAt + fold.length);
        yield { position: common, key: fromSortable(common) };
        position = seek(`${common}\xff`);
      } else {
        if (listed) yield { position, key, object };
        position = seek(`${position}\0`);
      }
    }
  }

  totals(): Totals {
    const walkable = this.#sources.filter(({ totals }) => !totals);
    const walked = this.list('', '', '', walkable).map(({ object }) => ({ bytes: object?.size ?? 0, objects: 1 }));
    return [...walked, ...this.#sources.flatMap(({ totals }) => totals ?? [])].reduce(
      (sum, { bytes, objects }) => ({ bytes: sum.bytes + bytes, objects: sum.objects + objects }),
      { bytes: 0, objects: 0 },
    );
  }

  #seeker(sources: ObjectSource[]): Seek {
    this.#sortedKeys ??= [...this.#overlay.keys()].map(toSortable).sort();
    const keys = this.#sortedKeys;
    const seekOverlay = (from: string): string | undefined => keys[lowerBound(keys.length, (i) => keys[i] ?? '', from)];
    const seekers = [seekOverlay, ...sources.map((source) => source.seeker())];
    const heads: (string | undefined)[] = seekers.map(() => '');
    return (from): string | undefined => {
      let first: string | undefined;
      seekers.forEach((seek, index) => {
        let head = heads[index];
        if (head !== undefined && (head === '' || head < from)) head = seek(from);
        heads[index] = head;
        if (head !== undefined && (first === undefined || head < first)) first = head;
      });
      return first;
    };
  }
}
