import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** A signal would otherwise end the process without its `exit` handlers, which detach its mounts. */
export function exitOnInterruption(): void {
  for (const name of SIGNALS) process.on(name, () => process.exit(128 + constants.signals[name]));
}

/** Until it is disposed of, Ctrl-C and its kin abort `signal` instead of ending the process, so that mounts get cleaned up. */
export function catchInterruption(): { signal: AbortSignal } & Disposable {
  const controller = new AbortController();
  const abort = (): void => controller.abort(new Error('Interrupted.'));
  for (const name of SIGNALS) process.on(name, abort);
  // A closed pipe or terminal is an interruption too.
  process.stdout.on('error', abort);
  return {
    signal: controller.signal,
    [Symbol.dispose]: (): void => {
      for (const name of SIGNALS) process.off(name, abort);
    },
  };
}
