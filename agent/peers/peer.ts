import type { Logger } from 'pino';
import type { Member } from '../../rootlist/member.ts';
import { EfcError } from '../errors.ts';
import { MiB } from '../units.ts';
import type { Transfer } from '../workers/transfer.ts';
import { covers } from './admission/scope.ts';
import { encodeCall, makeCall } from './control/calls.ts';
import { Health } from './health.ts';
import type { Question } from './lane/lane.ts';
import { type PeerError, toPeerError } from './peer-error.ts';
import type { Answer } from './routing/ask.ts';
import { Session, type SessionParts } from './session.ts';

/** Enough that a link below the slowest accepted rate cannot deliver it before it is judged. */
const PROBE_BYTES = 2 * MiB;
/** A peer that lacked a prefix may have mounted it since. */
const SCOPE_FRESH_MS = 1000;

/** Another node, as this one uses it: dialled when first needed, and skipped while it fails. */
export class Peer {
  readonly member: Member;
  readonly health = new Health();
  readonly #parts: SessionParts;
  readonly #log: Logger;
  #opening: Promise<Session> | undefined;
  #closed = false;
  session: Session | undefined;
  /** Requests and calls under way. */
  users = 0;
  usedAt = 0;
  /** When a reader last passed it over because it had failed. */
  missedAt: number = Number.NEGATIVE_INFINITY;
  isChecking = false;

  constructor(member: Member, parts: SessionParts, log: Logger) {
    this.member = member;
    this.#parts = parts;
    this.#log = log;
  }

  /** Saves the next request the wait for a connection. A failure is recorded like that of a request. */
  dial(): void {
    if (!this.session?.link.isOpen && !this.#opening) this.#use(async () => {}).catch(() => {});
  }

  async ask(transfer: Transfer, question: Question): Promise<Answer> {
    const { key } = transfer.version;
    const fetch = async (session: Session): Promise<Answer> => {
      const isInScope = (): boolean => covers(session.terms.grant.prefixes, key) && covers(session.terms.shown, key);
      const isOld = performance.now() - session.terms.at > SCOPE_FRESH_MS;
      if (!isInScope() && (isOld || session.terms.shown !== this.#parts.prefixes())) await session.renew();
      // A peer that has not shown its right to a key is neither told its name nor believed about its bytes.
      if (!isInScope()) return { kind: 'out-of-scope' };
      return transfer.done ? { kind: 'done' } : session.lane().fetch(transfer, question);
    };
    return this.#use(fetch).catch(() => ({ kind: 'failed' }));
  }

  async call(method: string, payload: unknown, signal: AbortSignal): Promise<unknown> {
    const call = encodeCall(method, payload);
    const send = async (session: Session): ReturnType<typeof makeCall> => {
      if (session.terms.shown !== this.#parts.prefixes()) await session.renew();
      return makeCall(session.link, call, signal);
    };
    const reply = await this.#use(send, signal).catch((error: PeerError) => {
      signal.throwIfAborted();
      throw new EfcError('UNAVAILABLE', `Node ${this.member.address} cannot be used. ${error.message}`);
    });
    if ('code' in reply) throw new EfcError(reply.code, reply.message);
    return reply.result;
  }

  /** In the background: tries a failed peer with filler data, or makes sure that a working one still is. */
  async check(): Promise<void> {
    const { problem } = this.health;
    this.isChecking = true;
    let session: Session | undefined;
    try {
      session = await this.#connect();
      if (!problem) await session.renew();
      else if (problem.code !== 'absent') await session.lane().fetchFiller(PROBE_BYTES);
      if (problem) this.#recover();
    } catch (error) {
      // This node hung up, and has recorded why.
      if (session?.endedFor) return;
      // On a full link a hello may be late, and requests under way will find out for themselves.
      if (problem || this.users === 0) this.fail(toPeerError(error));
    } finally {
      this.isChecking = false;
    }
  }

  fail(problem: PeerError): void {
    if (this.#closed) return;
    if (problem.code !== this.health.problem?.code) {
      const level = this.health.problem || problem.code === 'absent' ? 'info' : 'warn';
      this.#log[level]({ peer: this.member.address }, `Skipping a peer. ${problem.message}`);
    }
    this.health.failed(problem, performance.now());
    this.hangUp(problem);
  }

  hangUp(reason?: PeerError): void {
    this.session?.end(reason);
    this.session = undefined;
  }

  close(): void {
    this.#closed = true;
    this.hangUp();
  }

  #recover(): void {
    if (this.health.problem) this.#log.info({ peer: this.member.address }, 'A peer is in use again');
    this.health.recovered();
    this.usedAt = performance.now();
  }

  async #connect(): Promise<Session> {
    if (this.session?.link.isOpen) return this.session;
    this.hangUp();
    if (this.#closed) throw new Error('this node is stopping');
    this.#opening ??= Session.open(this.member, this.#parts)
      .then((session) => {
        this.session = session;
        if (this.#closed) this.hangUp();
        return session;
      })
      .finally(() => {
        this.#opening = undefined;
      });
    return this.#opening;
  }

  /** A connection that turns out closed is made anew once, since the peer may have restarted or hung up. */
  async #use<T>(action: (session: Session) => Promise<T>, signal?: AbortSignal): Promise<T> {
    this.users++;
    try {
      for (let isRetry = false; ; isRetry = true) {
        let session: Session | undefined;
        try {
          session = await this.#connect();
          if (this.health.problem?.code === 'absent') this.#recover();
          return await action(session);
        } catch (error) {
          if (signal?.aborted) throw error;
          const problem = session?.endedFor ?? toPeerError(error);
          if (session && problem.code === 'closed' && !isRetry) {
            // If only a lane was closed, the calls under way on the same session go on.
            await session.renew().catch(() => session?.end());
            continue;
          }
          if (!session?.endedFor) this.fail(problem);
          throw problem;
        }
      }
    } finally {
      this.users--;
      this.usedAt = performance.now();
    }
  }
}
