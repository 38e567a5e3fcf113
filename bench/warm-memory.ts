import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { GiB, MiB } from '../agent/units.ts';
import type { Trial } from './trial.ts';

/** Left for the mount and its primer. */
const SPARED_BYTES = 2 * GiB;
/** For buffers, sockets and the reader. */
const EXTRA_BYTES = 512 * MiB;

/**
 * Makes memory ready for reading `bytes` into a cache and the kernel's pages; see warm-memory.py. It takes seconds, so
 * it comes before the mount where it can. Call the result just before the timing.
 */
export async function warmMemory({ scratch }: Trial, bytes: number): Promise<() => void> {
  const size = Math.max(EXTRA_BYTES, Math.min(2 * bytes + EXTRA_BYTES, process.availableMemory() - SPARED_BYTES));
  const args = [`${import.meta.dirname}/warm-memory.py`, String(size)];
  const keeper = spawn('python3', args, { stdio: ['pipe', 'pipe', 'inherit'] });
  const exited = once(keeper, 'close');
  scratch.defer(() => keeper.kill() && exited);
  await Promise.race([once(keeper.stdout, 'data'), exited]);
  if (keeper.stdout.closed) throw new Error('could not set memory aside');
  return (): void => void keeper.stdin.end('\n');
}
