import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { EfcError } from '../errors.ts';
import { KiB } from '../units.ts';
import type { Credentials } from './credentials/forms.ts';
import type { CredentialStore } from './credentials/store.ts';
import { Failure, type FailureKind } from './failure.ts';

/** For how many milliseconds without progress each kind of failure is tried again. */
export type Patience = Readonly<Record<Exclude<FailureKind, 'forbidden' | 'final'>, number>>;

/** Rides out a throttling spell or a failover, and still gives a reader its error in good time. */
const READER_PATIENCE: Patience = { busy: 20_000, unreachable: 20_000, credentials: 20_000, clock: 5_000 };

/** Someone is waiting to hear of a mistake, so only a bucket that is there but busy gets time. */
export const CHECK_PATIENCE: Patience = { busy: 10_000, unreachable: 1_000, credentials: 0, clock: 10_000 };

/** For a call that repeats one which has just run out of patience. */
export const REPEAT_PATIENCE: Patience = { ...READER_PATIENCE, busy: 1_000, unreachable: 1_000 };

const FIRST_BACKOFF_MS = 50;
/** A bucket that is back is noticed within this long. */
const MAX_BACKOFF_MS = 2_000;
/** The longest attempt and its back-off. More is a pause of the whole machine, which must not use up the patience. */
const MAX_ATTEMPT_MS = 17_000;
/** Less than this does not move the deadline, or a trickle would hold a reader for ever. */
const REAL_PROGRESS = 128 * KiB;
/** An outage fails many requests at once, and one line says as much as all of them. */
const WARNING_INTERVAL_MS = 10_000;

export interface RetryOptions {
  readonly signal?: AbortSignal | undefined;
  readonly patience?: Patience | undefined;
  /** The bytes received so far, for a call that resumes. */
  readonly progress?: () => number;
}

/** Repeats an attempt, with back-off and the newest credentials, until it works or cannot. */
export class Retrier {
  readonly #store: CredentialStore | undefined;
  readonly #log: Logger;
  #nextWarningAt = 0;
  #closed = false;

  constructor(store: CredentialStore | undefined, log: Logger) {
    this.#store = store;
    this.#log = log;
  }

  async run<Result>(
    attempt: (credentials: Credentials | undefined) => Promise<Result>,
    { signal, patience = READER_PATIENCE, progress }: RetryOptions,
  ): Promise<Result> {
    let mark = { waitedMs: 0, bytes: progress?.() ?? 0 };
    let lookedAt = performance.now();
    let backoffMs = FIRST_BACKOFF_MS;
    for (;;) {
      signal?.throwIfAborted();
      if (this.#closed) throw new EfcError('UNAVAILABLE', 'The agent is stopping.');
      const credentials = this.#store?.current;
      const before = progress?.() ?? 0;
      try {
        const result = await attempt(credentials);
        if (credentials) this.#store?.accepted(credentials);
        return result;
      } catch (error) {
        signal?.throwIfAborted();
        if (!(error instanceof Failure)) throw error;
        const bytes = progress?.() ?? 0;
        mark.waitedMs += Math.min(performance.now() - lookedAt, MAX_ATTEMPT_MS);
        lookedAt = performance.now();
        if (bytes - mark.bytes >= REAL_PROGRESS) mark = { waitedMs: 0, bytes };
        if (!(await this.#mayRetry(error, credentials, mark.waitedMs, patience))) throw error;
        this.#report(error);
        if (bytes > before) {
          backoffMs = FIRST_BACKOFF_MS;
          continue;
        }
      }
      // An abort ends the sleep, and the loop's first line then throws the signal's own reason.
      await sleep(backoffMs * (0.5 + Math.random() / 2), undefined, { signal }).catch(() => {});
      backoffMs = Math.min(backoffMs * 2, MAX_BACKOFF_MS);
    }
  }

  close(): void {
    this.#closed = true;
  }

  async #mayRetry(
    { kind }: Failure,
    used: Credentials | undefined,
    waitedMs: number,
    patience: Patience,
  ): Promise<boolean> {
    if (kind === 'final') return false;
    if (kind !== 'credentials' && kind !== 'forbidden') return waitedMs < patience[kind];
    if (!this.#store || !used) return false;
    await this.#store.reload();
    if (kind === 'forbidden') {
      this.#store.forbidden(used);
      return this.#store.current !== used && waitedMs < patience.busy;
    }
    // Counted from the first refusal of any call, so that revoked credentials do not make every call wait.
    const refusedMs = this.#store.refused(used);
    return Math.max(refusedMs, waitedMs) < patience.credentials;
  }

  #report({ message }: Failure): void {
    const now = performance.now();
    const level = now >= this.#nextWarningAt ? 'warn' : 'debug';
    if (level === 'warn') this.#nextWarningAt = now + WARNING_INTERVAL_MS;
    this.#log[level]({ reason: message }, 'Retrying a request to the bucket');
  }
}
