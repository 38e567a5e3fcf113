import * as v from 'valibot';
import type { ObjectInfo } from '../origin/origin.ts';
import { STRIPE_SIZE } from '../units.ts';
import { Count, Text } from './task.ts';

/** This many of the longest keys fit one call, even if JSON escapes every byte. */
export const MAX_BATCH = 500;

export const FileSchema = v.object({ key: Text, etag: Text, size: Count, modifiedMs: v.number() });
export const StripeSchema = v.pipe(
  v.object({ file: FileSchema, index: Count, isWanted: v.optional(v.boolean()) }),
  v.check(({ file, index }) => index * STRIPE_SIZE < file.size),
);

export interface Stripe {
  readonly file: ObjectInfo;
  readonly index: number;
  /** Asking about it counts as a use. A node from before this field ignores it. */
  readonly isWanted?: boolean | undefined;
}

export function lengthOf({ file, index }: Stripe): number {
  return Math.min(STRIPE_SIZE, file.size - index * STRIPE_SIZE);
}

export function* stripesOf(files: readonly ObjectInfo[]): Generator<Stripe, void> {
  for (const file of files) {
    for (let index = 0; index * STRIPE_SIZE < file.size; index++) yield { file, index };
  }
}

export function* inBatches<Item>(items: Iterable<Item>): Generator<Item[], void> {
  let batch: Item[] = [];
  for (const item of items) {
    if (batch.push(item) < MAX_BATCH) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}

export function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}
