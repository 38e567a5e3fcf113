import { readFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { Opcode } from './protocol.ts';
import type { Request } from './request.ts';

/** A reader is looked at once it has waited through a whole interval, which it seldom does while all is well. */
const INTERVAL_MS = 500;

/** The signals that ask a program to stop, as a mask. Every fatal signal also shows as SIGKILL. */
const STOP_SIGNALS = maskOf('SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGKILL', 'SIGTERM');

export function isWatched(request: Request): boolean {
  return request.opcode === Opcode.READ && request.threadId !== 0;
}

export function isDying(threadId: number): Promise<boolean> {
  return hasPending(threadId, maskOf('SIGKILL'));
}

function maskOf(...names: NodeJS.Signals[]): bigint {
  return names.reduce((mask, name) => mask | (1n << BigInt(constants.signals[name] - 1)), 0n);
}

async function hasPending(threadId: number, signals: bigint): Promise<boolean> {
  const status = await readFile(`/proc/${threadId}/status`, 'latin1').catch(() => '');
  const mask = (name: string): bigint => BigInt(`0x${status.match(`\n${name}:\t([0-9a-f]+)\n`)?.[1] ?? 0}`);
  return ((mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk') & signals) !== 0n;
}

/**
 * Interrupts slow reads whose threads have been asked to stop, and returns the timer to clear.
 *
 * The kernel's INTERRUPT is no guide for reads. None comes for read-ahead or `O_DIRECT`, whose callers sleep through
 * Ctrl-C. And one comes for a page fault at any signal, however harmless, where EINTR can turn into EFAULT.
 */
export function watchReaders(waiting: readonly (Request | undefined)[]): NodeJS.Timeout {
  let previous = new Set<Request>();
  return setInterval(() => {
    const current = new Set(waiting.filter((request) => request !== undefined).filter(isWatched));
    const slow = Map.groupBy(current.intersection(previous), ({ threadId }) => threadId);
    previous = current;
    for (const [threadId, requests] of slow) {
      void hasPending(threadId, STOP_SIGNALS).then((isAsked) => {
        if (isAsked) for (const request of requests) request.fail(constants.errno.EINTR);
      });
    }
  }, INTERVAL_MS).unref();
}
