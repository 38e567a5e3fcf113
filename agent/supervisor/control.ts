import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { EfcError } from '../errors.ts';
import type { GivenOptions } from '../options/parse-options.ts';
import type { Source } from '../options/source.ts';
import { type Failure, fromFailure } from './failure.ts';
import type { Installation } from './server-protocol.ts';
import type { Terms } from './sharing.ts';
import { within } from './wait.ts';

/** After an upgrade, new commands talk to an old supervisor. Raise this when they could misread each other. */
export const CONTROL_VERSION = 1;

/** Above the supervisor's own limits added up, so it runs out only when the supervisor itself is stuck. */
const ANSWER_LIMIT_MS = 400_000;

export interface MountRequest {
  readonly source: Source;
  /** With no symbolic link in it. */
  readonly mountPoint: string;
  readonly given: GivenOptions;
  readonly generic: readonly string[];
}

/** A connection carries one request and one reply, each a line of JSON. Closing it early cancels the request. */
export type ControlRequest =
  | { method: 'mount'; mount: MountRequest; terms: Terms | undefined }
  | { method: 'ping' }
  | { method: 'update'; device: string; optionStrings: readonly string[]; cwd: string }
  | { method: 'rollback'; device: string }
  | { method: 'restart'; device: string; installation: Installation };

export interface Outcome {
  /** Each option that changed, as `NAME=VALUE`. */
  readonly changed: readonly string[];
  /** Whether the serving process was replaced. */
  readonly restarted: boolean;
  readonly warnings: readonly string[];
}

/** `declined`: the agent is exiting, or no longer has the terms that the mount asks for. */
export type ControlReply = { outcome: Outcome } | { failure: Failure } | { declined: true };

/** The first line from the other side, or `undefined` if it closes first. */
export function receive<Message>(connection: Duplex): Promise<Message | undefined> {
  return new Promise<string | undefined>((resolve) => {
    const lines = createInterface({ input: connection });
    lines.once('line', resolve);
    for (const event of ['close', 'error']) lines.on(event, () => resolve(undefined));
  }).then((line) => (line === undefined ? undefined : JSON.parse(line)));
}

/** Sends a request to a supervisor. `undefined` if it declines or is gone. */
export async function ask(
  to: string | Duplex,
  request: ControlRequest,
  limitMs: number = ANSWER_LIMIT_MS,
): Promise<Outcome | undefined> {
  const connection = typeof to === 'string' ? connect(to) : to;
  // `receive` reports a broken connection.
  connection.on('error', () => {});
  connection.write(`${JSON.stringify({ version: CONTROL_VERSION, ...request })}\n`);
  const late = new EfcError('UNAVAILABLE', "The mount's supervisor does not answer. Check that it is not stopped.");
  const reply = await within(receive<ControlReply>(connection), limitMs, late).finally(() => connection.destroy());
  if (reply && 'failure' in reply) throw fromFailure(reply.failure);
  return reply && 'outcome' in reply ? reply.outcome : undefined;
}
