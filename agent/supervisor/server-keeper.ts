import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { EfcError, messageOf } from '../errors.ts';
import type { ServerEnd, ServerProcess } from './server-process.ts';
import { pollUntil, unlessAborted } from './wait.ts';

/** The first restart is immediate. Later ones wait this long, doubling up to the maximum. */
const FIRST_BACK_OFF_MS = 100;
const MAX_BACK_OFF_MS = 5000;
/** A server that lasted this long was working, so its end starts a new outage. */
const STABLE_MS = 10_000;
/** A timer that is set for much longer than these 24 days fires at once. */
const MAX_PATIENCE_MS = 24 * 86_400_000;
const OUTAGE_SECONDS = Number(process.env.EFC_OUTAGE_SECONDS);
/** How long readers wait for a server before they get errors: time for many restarts, and for a hang or two. */
const PATIENCE_MS = OUTAGE_SECONDS > 0 ? Math.min(OUTAGE_SECONDS * 1000, MAX_PATIENCE_MS) : 30_000;
/** The kernel kills for memory too, so past this many with no stable server between, a request may be the cause. */
const MAX_BLAMELESS_KILLS = 100;
/** How soon a request gets its error once patience has run out. */
const REFUSAL_INTERVAL_MS = 50;

/** How to run a serving process with one set of options. */
export interface ServerPlan {
  spawn(): ServerProcess;
  /** Readies a new process, without disturbing one that is serving. */
  load(server: ServerProcess): Promise<void>;
  /** `predecessor` is given in a recovery: the last process that served with this plan. */
  start(server: ServerProcess, predecessor: ServerProcess | undefined): Promise<void>;
  serveMounts(server: ServerProcess, afterKill: boolean): Promise<void>;
}

export interface Readers {
  failTakenRequests(): void;
  failWaitingRequests(): void;
}

/** Keeps one serving process running, and replaces it on request. */
export class ServerKeeper {
  readonly #readers: Readers;
  readonly #log: Logger;
  #serving: ServerProcess | undefined;
  #lastServing: ServerProcess | undefined;
  #recovery: { cancel: AbortController; done: Promise<void> } | undefined;
  #outage: { since: number; attempts: number } | undefined;
  #killsInARow = 0;
  /** The last process that was handed the mounts. It answers readers from then on, before its start is over. */
  #lastHandedTo: ServerProcess | undefined;
  #refusals: NodeJS.Timeout | undefined;
  /** What a restart runs. */
  plan: ServerPlan | undefined;

  constructor(readers: Readers, log: Logger) {
    this.#readers = readers;
    this.#log = log;
  }

  get isServing(): boolean {
    return this.#serving !== undefined;
  }

  /** The serving process, once any restart is over. */
  async current(): Promise<ServerProcess> {
    await pollUntil(() => this.isServing || !this.#recovery, PATIENCE_MS);
    if (this.#serving) return this.#serving;
    throw new EfcError('UNAVAILABLE', "The serving process does not start. Its log says why: see 'efc-cli status'.");
  }

  /** Moves to `plan`. `check` runs in the new process while the old one still serves. On failure the old plan stays. */
  async switchTo(plan: ServerPlan, check: (next: ServerProcess) => Promise<void>, signal: AbortSignal): Promise<void> {
    const next = plan.spawn();
    try {
      await unlessAborted(
        plan.load(next).then(() => check(next)),
        signal,
      );
    } catch (error) {
      await next.stop();
      throw error;
    }
    await this.stop();
    this.#beginOutage();
    try {
      await unlessAborted(this.#takeOver(next, plan, false, signal), signal);
      this.plan = plan;
    } catch (error) {
      await next.stop();
      if (this.plan) this.#recover(this.plan);
      throw error;
    }
  }

  async stop(isLast: boolean = false): Promise<void> {
    const server = this.#serving;
    this.#serving = undefined;
    this.#recovery?.cancel.abort();
    await Promise.all([server?.stop(isLast), this.#recovery?.done]);
    this.#stopRefusing();
    this.#outage = undefined;
  }

  async #takeOver(server: ServerProcess, plan: ServerPlan, recovering: boolean, signal: AbortSignal): Promise<void> {
    await plan.start(server, recovering ? this.#lastServing : undefined);
    signal.throwIfAborted();
    this.#stopRefusing();
    this.#lastHandedTo = server;
    await plan.serveMounts(server, this.#killsInARow > 0 && this.#killsInARow <= MAX_BLAMELESS_KILLS);
    signal.throwIfAborted();
    this.#serving = server;
    this.#lastServing = server;
    const since = performance.now();
    server.ended.then((end) => this.#onEnd(server, end, since));
  }

  #onEnd(server: ServerProcess, { cause, wasKilled, aliveAt }: ServerEnd, servingSince: number): void {
    if (this.#serving !== server || !this.plan) return;
    this.#serving = undefined;
    this.#log.error({ serverPid: server.pid }, `The serving process ${cause}. Starting another.`);
    const wasStable = aliveAt - servingSince > STABLE_MS;
    if (wasKilled || wasStable) this.#outage = undefined;
    if (!wasKilled || wasStable) this.#killsInARow = 0;
    if (wasKilled) this.#killsInARow++;
    this.#recover(this.plan);
  }

  #recover(plan: ServerPlan): void {
    const cancel = new AbortController();
    const done = this.#restartUntilServing(plan, cancel.signal).finally(() => {
      if (this.#recovery?.cancel === cancel) this.#recovery = undefined;
    });
    this.#recovery = { cancel, done };
  }

  async #restartUntilServing(plan: ServerPlan, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const outage = this.#beginOutage();
      const backOffMs = outage.attempts === 0 ? 0 : FIRST_BACK_OFF_MS * 2 ** (outage.attempts - 1);
      let server: ServerProcess | undefined;
      try {
        await sleep(Math.min(backOffMs, MAX_BACK_OFF_MS), undefined, { signal });
        server = plan.spawn();
        await unlessAborted(plan.load(server), signal);
        await unlessAborted(this.#takeOver(server, plan, true, signal), signal);
        outage.attempts++;
        this.#log.info({ serverPid: server.pid }, 'The serving process is back.');
        return;
      } catch (error) {
        if (!signal.aborted) this.#log.error(`The serving process did not start: ${messageOf(error)}`);
        await server?.kill('did not start');
        const wasKilled = (await server?.ended)?.wasKilled;
        this.#killsInARow = wasKilled ? this.#killsInARow + 1 : 0;
        if (!wasKilled) outage.attempts++;
        else if (server === this.#lastHandedTo) this.#outage = undefined;
      }
    }
  }

  /** Readers wait through an outage until patience runs out. From then on they get errors while no server runs. */
  #beginOutage(): { attempts: number } {
    this.#outage ??= { since: performance.now(), attempts: 0 };
    const refuse = (): void => {
      this.#log.error(`No serving process has lasted for ${PATIENCE_MS / 1000} s. Reads fail until one does.`);
      this.#readers.failTakenRequests();
      this.#refusals = setInterval(() => this.#readers.failWaitingRequests(), REFUSAL_INTERVAL_MS);
    };
    this.#refusals ??= setTimeout(refuse, Math.max(0, this.#outage.since + PATIENCE_MS - performance.now()));
    return this.#outage;
  }

  #stopRefusing(): void {
    clearTimeout(this.#refusals);
    this.#refusals = undefined;
  }
}
