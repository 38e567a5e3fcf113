import { constants } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { IN_HEADER_SIZE, Opcode } from './protocol.ts';
import type { Request } from './request.ts';

/** A read is looked at once it has waited through a whole interval, which a healthy one seldom does. */
const INTERVAL_MS = 500;

function isDirectRead({ opcode, threadId, slot }: Request): boolean {
  return (
    opcode === Opcode.READ && threadId !== 0 && (slot.bytes.readInt32LE(IN_HEADER_SIZE + 32) & constants.O_DIRECT) !== 0
  );
}

async function isStuckWithSignal(threadId: number): Promise<boolean> {
  const status = await readFile(`/proc/${threadId}/status`, 'latin1').catch(() => '');
  const mask = (name: string): bigint =>
    BigInt(`0x${new RegExp(`^${name}:\\s*([0-9a-f]+)$`, 'm').exec(status)?.[1] ?? 0}`);
  return /^State:\s*D/m.test(status) && ((mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk')) !== 0n;
}

/**
 * With asynchronous direct I/O on, an `O_DIRECT` reader sleeps through every signal, and the kernel sends no INTERRUPT
 * for it. This finds the reads whose threads have a signal pending. Returns the timer to clear.
 */
export function watchDirectReaders(
  waiting: readonly (Request | undefined)[],
  interrupt: (request: Request) => void,
): NodeJS.Timeout {
  let previous = new Set<Request>();
  return setInterval(() => {
    const current = new Set(waiting.filter((request) => request !== undefined).filter(isDirectRead));
    const slow = Map.groupBy(current.intersection(previous), ({ threadId }) => threadId);
    previous = current;
    for (const [threadId, requests] of slow) {
      void isStuckWithSignal(threadId).then((isStuck) => {
        for (const request of requests) if (isStuck && request.isWaiting) interrupt(request);
      });
    }
  }, INTERVAL_MS).unref();
}
