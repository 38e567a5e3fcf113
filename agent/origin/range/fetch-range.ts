import type { ErrorCode } from '../../errors.ts';
import type { JobContext } from '../../workers/job.ts';
import { LandingWriter } from '../../workers/landing-writer.ts';
import type { Landing } from '../../workers/transfer.ts';
import type { Address } from '../address.ts';
import type { FailureKind } from '../failure.ts';
import type { Reply } from '../reply.ts';
import type { WantedRange } from './check-range.ts';
import { Connection } from './connection.ts';
import { RangeExchange } from './range-exchange.ts';

export interface RangeJob {
  readonly address: Address;
  /** What its host name stands for, best first. */
  readonly ips: readonly string[];
  /** The whole signed request, as it goes on the wire. */
  readonly request: string;
  readonly wanted: WantedRange;
  readonly landing: Landing;
  /** With this, it emits nothing until `watchRange` is called with the same number. */
  readonly quietAs: number | undefined;
}

export interface RangeOutcome {
  /** For `Transfer.progress`: exact to the byte, also after a failure. */
  readonly received: number;
  readonly status: number;
  readonly bodyBytes: number;
  readonly failedAddresses: readonly string[];
  /** A reply that is not data. */
  readonly refused: Reply | undefined;
  readonly failure: { readonly kind: FailureKind; readonly message: string; readonly code: ErrorCode } | undefined;
}

/** What each quiet job would have emitted last. */
const heldBack = new Map<number | undefined, number>();

/** Gives a quiet job's count so far, and has it emit from now on. */
export function watchRange(quietAs: number): number {
  const received = heldBack.get(quietAs) ?? 0;
  heldBack.delete(quietAs);
  return received;
}

/** The worker's job: one attempt at a range. Emits the count received as each target fills. */
export function fetchRange(job: RangeJob, { memory, signal, emit }: JobContext<number>): Promise<RangeOutcome> {
  const { landing, quietAs } = job;
  if (quietAs !== undefined) heldBack.set(quietAs, 0);
  const writer = new LandingWriter(memory, landing, (received) => {
    if (heldBack.has(quietAs)) heldBack.set(quietAs, received);
    else emit(received);
  });
  return fetchInto(writer, job, signal).finally(() => heldBack.delete(quietAs));
}

async function fetchInto(
  writer: LandingWriter,
  { address, ips, request, wanted }: RangeJob,
  signal: AbortSignal,
): Promise<RangeOutcome> {
  const exchangeOn = async (connection: Connection): Promise<RangeExchange> => {
    const exchange = new RangeExchange(connection, address.host, wanted, writer);
    await exchange.run(request, signal);
    return exchange;
  };
  signal.throwIfAborted();
  const idle = Connection.takeIdle(address);
  let exchange = await exchangeOn(idle ?? new Connection(address, ips));
  // Whatever ended or silenced this idle connection, such as a failover, has probably hit the others too.
  if (idle && exchange.failure && !exchange.head) Connection.dropIdle(address);
  if (idle && exchange.unanswered && !signal.aborted) exchange = await exchangeOn(new Connection(address, ips));
  const { head, errorBody, bodyBytes, failedAddresses, failure } = exchange;
  return {
    received: writer.received,
    status: head?.status ?? 0,
    bodyBytes,
    failedAddresses,
    refused: head && head.status !== 200 && head.status !== 206 ? { ...head, body: errorBody } : undefined,
    failure: failure && { kind: failure.kind, message: failure.message, code: failure.code },
  };
}
