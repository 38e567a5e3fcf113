import { lowerBound, toSortable } from './encoding.ts';
import { makeObject, type ObjectSource, type Seek, type StoredObject } from './objects.ts';

/** `count` seeded objects that take no memory. Number `i` is named `bulkKey(prefix, i)` and has seed `seed + i`. */
export interface Bulk {
  readonly prefix: string;
  readonly count: number;
  readonly size: number;
  readonly seed?: number;
}

/** Enough for ten million keys to sort in their numbers' order. */
const DIGITS = 7;

export function bulkKey(prefix: string, index: number): string {
  return prefix + String(index).padStart(DIGITS, '0');
}

export function bulkSource({ prefix, count, size, seed = 0 }: Bulk): ObjectSource {
  const modifiedMs = Date.now();
  const sortablePrefix = toSortable(prefix);
  const keyAt = (index: number): string => bulkKey(sortablePrefix, index);
  return {
    totals: { bytes: count * size, objects: count },
    get: (key): StoredObject | undefined => {
      const index = Number(key.slice(prefix.length));
      const exists = Number.isInteger(index) && index >= 0 && index < count && bulkKey(prefix, index) === key;
      return exists ? makeObject({ size, seed: seed + index }, { modifiedMs }) : undefined;
    },
    seeker: (): Seek => {
      let index = 0;
      return (from): string | undefined => {
        // A listing only moves forwards, and mostly by one key.
        if (keyAt(index) < from && keyAt(++index) < from) index = lowerBound(count, keyAt, from);
        return index < count ? keyAt(index) : undefined;
      };
    },
  };
}
