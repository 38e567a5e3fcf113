import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { promisify } from 'node:util';
import { EfcError, messageOf } from '../../agent/errors.ts';
import { ask, type MountRequest, type Outcome } from '../../agent/supervisor/control.ts';
import { SYSTEM_PATH } from '../../agent/supervisor/fusermount.ts';
import { entryPoint } from '../../agent/supervisor/server-protocol.ts';
import { agentEnvironment } from '../../agent/supervisor/sharing.ts';

/** The supervisor is idle nearly always, so it trades speed for memory. */
const NODE_FLAGS = ['--max-semi-space-size=1', '--lite-mode', '--v8-pool-size=1'];
/** systemd-notify waits up to five seconds for systemd to take the message. */
const NOTIFY_LIMIT_MS = 10_000;

export interface Mounted {
  readonly outcome: Outcome;
  /** For a mount in the foreground: resolves when it has ended. */
  readonly ended?: Promise<void>;
}

export async function startInBackground(mount: MountRequest): Promise<Mounted> {
  const child = spawn(process.execPath, [...NODE_FLAGS, entryPoint('supervisor-main')], {
    cwd: '/',
    env: agentEnvironment(),
    stdio: ['ignore', 'ignore', 'ignore', 'pipe'],
  });
  await once(child, 'spawn');
  const exited = once(child, 'exit');
  try {
    const outcome = await ask(child.stdio[3] as Duplex, { method: 'mount', mount, terms: undefined });
    if (outcome) return { outcome };
    throw new EfcError('UNAVAILABLE', 'The supervisor ended while mounting. Add the option foreground to see why.');
  } catch (error) {
    await exited;
    throw error;
  }
}

async function tellSystemd(): Promise<void> {
  const { NOTIFY_SOCKET } = process.env;
  if (!NOTIFY_SOCKET) return;
  const env = { NOTIFY_SOCKET, PATH: SYSTEM_PATH };
  await promisify(execFile)('systemd-notify', ['--ready'], { env, timeout: NOTIFY_LIMIT_MS });
}

/** Makes this process the supervisor. */
export async function startInForeground(mount: MountRequest, warn: (text: string) => void): Promise<Mounted> {
  const { Supervisor } = await import('../../agent/supervisor/supervisor.ts');
  const { supervisor, outcome } = await Supervisor.start(mount, new AbortController().signal);
  supervisor.onWarning = warn;
  tellSystemd().catch((error) => warn(`Cannot tell systemd that the mount is ready: ${messageOf(error)}`));
  return { outcome, ended: supervisor.ended };
}
