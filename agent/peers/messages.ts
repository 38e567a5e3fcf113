import * as v from 'valibot';
import { KiB, STRIPE_SIZE, stripeAt } from '../units.ts';
import { MAX_PREFIXES } from './limits.ts';
import { EARLIER_LISTS_KEPT } from './routing/membership.ts';

/** Raised by a change to messages, frames or placement that older nodes cannot ignore. Nodes that differ refuse each other. */
export const PROTOCOL_VERSION = 2;

const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const text = (max: number): v.GenericSchema<string> => v.pipe(v.string(), v.maxLength(max));
const hex = (bytes: number): v.GenericSchema<string> => v.pipe(v.string(), v.regex(RegExp(`^[0-9a-f]{${2 * bytes}}$`)));
const address = v.pipe(text(300), v.regex(/^[\w.:%[\]-]+$/));
const digest = v.pipe(text(64), v.regex(/^\w*$/));
const requestId = v.pipe(count, v.maxValue(0xffff_ffff));

/** Any version's first message has this much in common. */
export const Versioned = v.object({ version: count });

export const Hello = v.object({
  version: v.literal(PROTOCOL_VERSION),
  bucket: hex(32),
  usesKey: v.boolean(),
  /** Whether the sender allows a lane in the clear. */
  clear: v.boolean(),
  address,
  serves: v.boolean(),
  rootlist: digest,
  /** Whether the sender knows of no earlier rootlist. */
  isNewcomer: v.boolean(),
  proofs: v.pipe(v.array(v.object({ prefix: text(KiB), proof: text(32 * KiB) })), v.maxLength(MAX_PREFIXES)),
});
export type Hello = v.InferOutput<typeof Hello>;

/** What opens a lane to the node that issued it. An older node, without `takesHurry`, would hang up on a `Hurry`. */
const Ticket = v.object({ id: hex(16), key: hex(32), clear: v.boolean(), takesHurry: v.optional(v.boolean()) });
export type Ticket = v.InferOutput<typeof Ticket>;

const Refusal = v.picklist(['version', 'bucket', 'needs-key', 'has-no-key', 'proof', 'unverified', 'starting']);
export type Refusal = v.InferOutput<typeof Refusal>;

export const Welcome = v.union([
  v.object({ refused: Refusal }),
  v.object({
    hello: Hello,
    ticket: Ticket,
    earlierLists: v.pipe(v.array(v.string()), v.maxLength(EARLIER_LISTS_KEPT)),
  }),
]);
export type Welcome = v.InferOutput<typeof Welcome>;

const RangeRequest = v.pipe(
  v.object({
    id: requestId,
    version: v.object({ key: text(2 * KiB), etag: text(256), size: count }),
    offset: count,
    length: v.pipe(count, v.minValue(1)),
    effort: v.picklist(['held', 'owner', 'relay']),
    standIn: v.optional(v.boolean()),
    via: v.optional(address),
    missed: v.optional(address),
    direct: v.optional(v.boolean()),
    /** Blocks of this length may come as `unchecked` frames. */
    unchecked: v.optional(count),
    /** A reader or another node waits for the range already. */
    awaited: v.optional(v.boolean()),
    rootlist: digest,
    backlog: count,
  }),
  v.check(
    ({ version, offset, length }) =>
      offset + length <= version.size && stripeAt(offset) === stripeAt(offset + length - 1),
  ),
);
export type RangeRequest = v.InferOutput<typeof RangeRequest>;

/** Zeros, with which an asker tries a link without making a reader wait on it. */
const FillerRequest = v.object({ id: requestId, filler: v.pipe(count, v.minValue(1), v.maxValue(STRIPE_SIZE)) });

/** A reader has waited long for this open request. It gets no answer of its own. */
const Hurry = v.object({ hurry: requestId });

export const LaneRequest = v.union([RangeRequest, FillerRequest, Hurry]);
export type LaneRequest = v.InferOutput<typeof LaneRequest>;

/** Ends a request that was not served in full. */
export const LaneReply = v.variant('kind', [
  v.object({ kind: v.literal('redirect'), to: address }),
  v.object({ kind: v.picklist(['not-held', 'declined', 'out-of-scope']) }),
]);
export type LaneReply = v.InferOutput<typeof LaneReply>;

export const Call = v.object({ method: text(100), payload: v.optional(v.unknown()) });

export const CallReply = v.union([
  v.object({
    code: v.picklist(['NOT_FOUND', 'STALE', 'DENIED', 'ARCHIVED', 'UNAVAILABLE', 'NOT_HELD', 'NO_ROOM', 'BAD_INPUT']),
    message: v.string(),
  }),
  v.strictObject({ result: v.optional(v.unknown()) }),
]);
export type CallReply = v.InferOutput<typeof CallReply>;

/** `undefined` for anything but JSON of the schema's shape. */
export function parseMessage<Schema extends v.GenericSchema>(
  schema: Schema,
  json: string,
): v.InferOutput<Schema> | undefined {
  try {
    return v.parse(schema, JSON.parse(json), { abortEarly: true });
  } catch {
    return undefined;
  }
}
