import { KiB } from '../../units.ts';
import { badReply } from '../failure.ts';
import { parseCount, type ReplyHead } from '../reply.ts';

/** For a head, a trailer or a chunk's size line. An object's own metadata is 8 KiB at most. */
const MAX_FRAMING_SIZE = 64 * KiB;

const STATUS_LINE = /^HTTP\/1\.([01]) ([1-9]\d\d)(?: .*)?$/;
const HEADER_LINE = /^([\w!#$%&'*+.^`|~-]+):(.*)$/;
const CHUNK_LINE = /^([\da-fA-F]{1,12})[ \t]*(?:;.*)?$/;

type State = 'status' | 'headers' | 'body' | 'chunk-size' | 'chunk-end' | 'trailers' | 'done';

export interface ResponseSink {
  onHead(head: ReplyHead): void;
  /** `bytes` is only valid during the call. */
  onBody(bytes: Buffer): void;
}

/** Parses one HTTP/1.1 response to a GET, and lets its caller read the body's bytes somewhere else. */
export class ResponseParser {
  readonly #sink: ResponseSink;
  #state: State = 'status';
  #line = '';
  #framingSize = 0;
  #status = 0;
  #headers: Record<string, string | undefined> = Object.create(null);
  #chunked = false;
  /** How many of the next bytes on the wire are body, with no framing among them. */
  bodyAhead = 0;
  /** Whether the connection may carry another request once this response is done. */
  keepAlive = false;

  constructor(sink: ResponseSink) {
    this.#sink = sink;
  }

  get done(): boolean {
    return this.#state === 'done';
  }

  /** Throws a `Failure` on anything that is not plainly valid. */
  push(bytes: Buffer): void {
    let at = 0;
    while (at < bytes.length && !this.done) {
      if (this.#state === 'body') {
        const body = bytes.subarray(at, at + Math.min(this.bodyAhead, bytes.length));
        at += body.length;
        this.passBody(body.length);
        this.#sink.onBody(body);
        continue;
      }
      const end = bytes.indexOf(0x0a, at) + 1 || bytes.length;
      this.#framingSize += end - at;
      if (this.#framingSize > MAX_FRAMING_SIZE) throw badReply('its headers are too long');
      this.#line += bytes.toString('latin1', at, end);
      at = end;
      if (bytes[end - 1] !== 0x0a) continue;
      if (!this.#line.endsWith('\r\n')) throw badReply('it is not HTTP');
      this.#takeLine(this.#line.slice(0, -2));
      this.#line = '';
    }
    if (at < bytes.length) this.keepAlive = false;
  }

  /** Accounts for `count` bytes, at most `bodyAhead`, that were not pushed. */
  passBody(count: number): void {
    this.bodyAhead -= count;
    this.#framingSize = 0;
    if (this.bodyAhead === 0) this.#state = this.#chunked ? 'chunk-end' : 'done';
  }

  #takeLine(line: string): void {
    if (this.#state === 'status') {
      const [, minor, status] = STATUS_LINE.exec(line) ?? [];
      if (!status) throw badReply('it is not HTTP');
      this.#status = Number(status);
      this.keepAlive = minor === '1';
      this.#state = 'headers';
    } else if (this.#state === 'headers') {
      if (line === '') this.#endHead();
      else this.#takeHeader(line);
    } else if (this.#state === 'chunk-size') {
      const size = CHUNK_LINE.exec(line)?.[1];
      if (!size) throw badReply('a chunk has no size');
      this.bodyAhead = Number.parseInt(size, 16);
      this.#state = this.bodyAhead > 0 ? 'body' : 'trailers';
    } else if (this.#state === 'chunk-end') {
      if (line !== '') throw badReply('a chunk is longer than it says');
      this.#state = 'chunk-size';
    } else if (line === '') this.#state = 'done';
  }

  /** Repeats are joined, so that two lengths, ranges or ETags fail their checks. */
  #takeHeader(line: string): void {
    const [, written, value = ''] = HEADER_LINE.exec(line) ?? [];
    if (!written) throw badReply('a header is malformed');
    const name = written.toLowerCase();
    const earlier = this.#headers[name];
    this.#headers[name] = earlier === undefined ? value.trim() : `${earlier},${value.trim()}`;
  }

  #endHead(): void {
    const headers = this.#headers;
    this.#headers = Object.create(null);
    if (this.#status < 200) {
      this.#state = 'status';
      return;
    }
    const { 'transfer-encoding': coding, 'content-length': length, connection = '' } = headers;
    if (coding !== undefined) {
      if (coding.toLowerCase() !== 'chunked' || length !== undefined) throw badReply('its framing is ambiguous');
      this.#chunked = true;
      this.#state = 'chunk-size';
    } else {
      // With no length, the body ends when the connection does.
      const size = length === undefined ? Number.POSITIVE_INFINITY : parseCount(length);
      if (size === undefined) throw badReply('its length is not a number');
      this.bodyAhead = size;
      this.#state = size > 0 ? 'body' : 'done';
    }
    if (/\bclose\b/i.test(connection)) this.keepAlive = false;
    this.#sink.onHead({ status: this.#status, headers });
  }
}
