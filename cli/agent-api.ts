import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, messageOf } from '../agent/errors.ts';
import { http } from '../agent/http.ts';
import { ERROR_CODES, type Outcome } from '../management-api/replies.ts';
import { CommandError, EXIT, type ExitCode } from './exit.ts';

/** A serving process that crashed or is being updated is back within a few seconds. */
const RESTART_WAIT_MS = 10_000;
const RETRY_MS = 200;
/** Longer than the agent itself waits for a peer or the bucket. */
const DEFAULT_TIMEOUT_MS = 90_000;
/** For routes that first list a path, which may hold millions of keys. */
export const LISTING_TIMEOUT_MS = 3_600_000;
/** The agent refuses a request head above 64 KiB. */
const MAX_URL_BYTES = 60_000;

export interface AgentAddress {
  readonly mountPoint: string;
  readonly apiSocket: string;
  readonly logFile: string;
}

export interface Call {
  readonly method?: 'GET' | 'POST';
  readonly query?: Readonly<Record<string, string | undefined>>;
  readonly timeoutMs?: number;
}

export function exitCodeOf({ ErrorCode }: Outcome): ExitCode {
  if (ErrorCode === ERROR_CODES.OK) return EXIT.OK;
  return ErrorCode === ERROR_CODES.BAD_INPUT ? EXIT.USAGE : EXIT.FAILED;
}

export function throwIfFailed(outcome: Outcome): void {
  if (outcome.ErrorCode !== ERROR_CODES.OK) throw new CommandError(exitCodeOf(outcome), outcome.ErrorMessage);
}

/** One path as an item of `target_path`, where commas separate items. */
export function targetPathOf(path: string): string {
  return path.replace(/[\\,]/g, '\\$&');
}

function urlOf(route: string, query: Call['query'] = {}): string {
  const given = Object.entries(query).filter((entry): entry is [string, string] => entry[1] !== undefined);
  const url = `/v1/${route}?${new URLSearchParams(given)}`;
  if (url.length <= MAX_URL_BYTES) return url;
  throw new CommandError(EXIT.USAGE, `the request is longer than ${MAX_URL_BYTES} bytes. Give fewer paths at a time.`);
}

function unreachable({ mountPoint, logFile }: AgentAddress, error: unknown): CommandError {
  const message = hasCode(error, 'EACCES')
    ? `only the owner of the mount at ${mountPoint} may manage it. Run the command as that user, or with sudo.`
    : `the agent of ${mountPoint} does not answer (${messageOf(error)}). Read its log, ${logFile}, or unmount and mount again.`;
  return new CommandError(EXIT.NO_AGENT, message);
}

/** Calls a management route on the mount's socket. A refused request is answered with an `Outcome`. */
export async function askAgent<Reply>(agent: AgentAddress, route: string, call: Call = {}): Promise<Reply | Outcome> {
  const { method = 'GET', timeoutMs = DEFAULT_TIMEOUT_MS } = call;
  const path = urlOf(route, call.query);
  let giveUpAt: number | undefined;
  for (;;) {
    const signal = AbortSignal.timeout(timeoutMs);
    try {
      const sent = http.request({ socketPath: agent.apiSocket, method, path, signal, agent: false }).end();
      const [response] = (await once(sent, 'response')) as [IncomingMessage];
      return (await json(response)) as Reply | Outcome;
    } catch (error) {
      // Every route may safely be sent twice.
      const restarting = ['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'EPIPE'].some((code) => hasCode(error, code));
      if (signal.aborted) throw unreachable(agent, `no reply in ${timeoutMs / 1000} s`);
      giveUpAt ??= performance.now() + RESTART_WAIT_MS;
      if (!restarting || performance.now() > giveUpAt) throw unreachable(agent, error);
      await sleep(RETRY_MS);
    }
  }
}

/** Like `askAgent`, but a bare `Outcome` that reports a failure is thrown. */
export async function getFromAgent<Reply extends object>(
  agent: AgentAddress,
  route: string,
  call: Call = {},
): Promise<Reply> {
  const reply = await askAgent<Reply>(agent, route, call);
  if ('ErrorCode' in reply && Object.keys(reply).length === 2) throwIfFailed(reply);
  return reply as Reply;
}
