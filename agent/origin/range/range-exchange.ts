import { KiB } from '../../units.ts';
import type { LandingWriter } from '../../workers/landing-writer.ts';
import { closedEarly, type Failure, networkFailure, stalled } from '../failure.ts';
import { FIRST_BYTE_TIMEOUT_MS, type ReplyHead, SILENCE_TIMEOUT_MS } from '../reply.ts';
import { type BodyPlan, checkRange, type WantedRange } from './check-range.ts';
import type { Connection, Receiver } from './connection.ts';
import { ResponseParser, type ResponseSink } from './response-parser.ts';

/** A body that brings less than this in one silence timeout is as good as silent. */
const SIGN_OF_LIFE = 32 * KiB;
/** A real error document is a few hundred bytes. */
const MAX_ERROR_SIZE = 64 * KiB;

/** One request on one connection. Only checked bytes of the wanted range ever reach the writer. */
export class RangeExchange implements Receiver, ResponseSink {
  readonly #connection: Connection;
  readonly #host: string;
  readonly #wanted: WantedRange;
  readonly #writer: LandingWriter;
  readonly #parser: ResponseParser = new ResponseParser(this);
  readonly #ended = Promise.withResolvers<void>();
  #timer: NodeJS.Timeout | undefined;
  #plan: BodyPlan | undefined;
  #bytesAtLastSign = 0;
  #over = false;
  #isSilent = false;
  head: ReplyHead | undefined;
  errorBody = '';
  bodyBytes = 0;
  failure: Failure | undefined;
  /** The connection ended before any reply, as one does that the server dropped while it was idle. */
  unanswered = false;

  constructor(connection: Connection, host: string, wanted: WantedRange, writer: LandingWriter) {
    this.#connection = connection;
    this.#host = host;
    this.#wanted = wanted;
    this.#writer = writer;
  }

  /** Never rejects. The writer's memory is left alone once it resolves. */
  async run(request: string, signal: AbortSignal): Promise<void> {
    const stop = (): void => this.#end(false);
    signal.addEventListener('abort', stop);
    this.#expectWithin(FIRST_BYTE_TIMEOUT_MS);
    this.#connection.send(request, this);
    await this.#ended.promise;
    signal.removeEventListener('abort', stop);
  }

  /** Of a host name's addresses, those that this connection passed over, or on which it got no reply. */
  get failedAddresses(): string[] {
    return this.#connection.failedAddresses(this.#isSilent);
  }

  space(): Buffer | undefined {
    const plan = this.#plan;
    if (!plan || this.bodyBytes < plan.skip) return undefined;
    const room = Math.min(this.#parser.bodyAhead, plan.skip + plan.take - this.bodyBytes);
    if (room <= 0) return undefined;
    const space = this.#writer.space();
    return space.length <= room ? space : space.subarray(0, room);
  }

  onPlaced(count: number): void {
    this.#parser.passBody(count);
    this.bodyBytes += count;
    this.#writer.advance(count);
    this.#afterRead();
  }

  onBytes(bytes: Buffer): void {
    try {
      this.#parser.push(bytes);
      this.#afterRead();
    } catch (error) {
      this.#end(false, networkFailure(this.#host, error));
    }
  }

  onClose(error: Error | undefined): void {
    this.unanswered = this.head === undefined;
    this.#end(false, error ? networkFailure(this.#host, error) : closedEarly(this.#host));
  }

  onHead(head: ReplyHead): void {
    this.head = head;
    if (head.status === 200 || head.status === 206) this.#plan = checkRange(head, this.#wanted);
    this.#expectWithin(SILENCE_TIMEOUT_MS);
  }

  onBody(bytes: Buffer): void {
    if (this.#plan) {
      const from = this.#plan.skip - this.bodyBytes;
      this.#writer.write(bytes.subarray(Math.max(from, 0), Math.max(from + this.#plan.take, 0)));
    } else this.errorBody += bytes.toString('latin1');
    this.bodyBytes += bytes.length;
  }

  #afterRead(): void {
    const plan = this.#plan;
    const enough = plan ? plan.skip + plan.take : MAX_ERROR_SIZE;
    const endsByItself = plan?.hasSurplus === false && this.#parser.bodyAhead === 0;
    if (this.#parser.done) this.#end(this.#parser.keepAlive);
    else if (this.bodyBytes >= enough && !endsByItself) this.#end(false);
    else if (this.bodyBytes - this.#bytesAtLastSign >= SIGN_OF_LIFE) {
      this.#bytesAtLastSign = this.bodyBytes;
      this.#timer?.refresh();
    }
  }

  #expectWithin(ms: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#isSilent = this.head === undefined;
      this.#end(false, stalled(this.#host));
    }, ms);
  }

  #end(reusable: boolean, failure?: Failure): void {
    if (this.#over) return;
    this.#over = true;
    this.failure = failure;
    clearTimeout(this.#timer);
    if (reusable) this.#connection.release();
    this.#ended.resolve(reusable ? undefined : this.#connection.destroy());
  }
}
