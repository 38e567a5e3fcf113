import { badReply, Failure } from '../failure.ts';
import { parseCount, parseEtag, type ReplyHead } from '../reply.ts';

/** The bytes from `start` up to `end` of one version. */
export interface WantedRange {
  readonly etag: string;
  readonly size: number;
  readonly start: number;
  readonly end: number;
}

/** Where the wanted bytes are in a body. */
export interface BodyPlan {
  readonly skip: number;
  readonly take: number;
  /** Whether the body goes on after them. */
  readonly hasSurplus: boolean;
}

function changed(): Failure {
  return new Failure('final', 'The object has changed. Open it again.', 'STALE');
}

/** Throws unless the head of a 200 or 206 shows that its body holds the wanted bytes, or the first of them. */
export function checkRange({ status, headers }: ReplyHead, wanted: WantedRange): BodyPlan {
  const etag = parseEtag(headers.etag);
  if (etag === undefined) throw badReply('it has no ETag');
  // Not every store honours If-Match.
  if (etag !== wanted.etag) throw changed();
  const length = parseCount(headers['content-length']);
  if (status === 200 && headers['content-range'] === undefined) {
    if (length !== undefined && length !== wanted.size) throw badReply("its length is not the object's size");
    // With no length to check, this could be a proxy's compression rather than the stored bytes.
    if (length === undefined && (headers['content-encoding'] ?? 'identity') !== 'identity') {
      throw badReply('it was compressed on the way');
    }
    return { skip: wanted.start, take: wanted.end - wanted.start, hasSurplus: wanted.end < wanted.size };
  }
  const [, first, last, total] = /^bytes (\d+)-(\d+)\/(\d+)$/.exec(headers['content-range'] ?? '') ?? [];
  const take = Number(last) + 1 - wanted.start;
  if (Number(first) !== wanted.start || take <= 0 || wanted.start + take > wanted.end) {
    throw badReply('it holds another range than was asked for');
  }
  if (Number(total) !== wanted.size) throw changed();
  if (length !== undefined && length !== take) throw badReply('its length and its range disagree');
  return { skip: 0, take, hasSurplus: false };
}
