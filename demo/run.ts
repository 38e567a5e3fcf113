import { spawn } from 'node:child_process';

const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
/** Longer than any command here should take on a loaded machine. */
const DEFAULT_TIMEOUT_MS = 120_000;

export interface RunOptions {
  /** The whole environment, but for a system PATH. */
  readonly env?: Record<string, string>;
  readonly cwd?: string;
  readonly timeoutMs?: number;
}

export interface RunResult {
  /** `null` when a signal or the timeout ended it. */
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** Runs a command with a clean environment. `env -i` also drops what a test runner injects into children. */
export function run(command: string, args: readonly string[] = [], options: RunOptions = {}): Promise<RunResult> {
  const variables = Object.entries({ PATH: SYSTEM_PATH, ...options.env }).map((pair) => pair.join('='));
  const child = spawn('/usr/bin/env', ['-i', ...variables, command, ...args], {
    cwd: options.cwd,
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: options.timeoutMs ?? DEFAULT_TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  return new Promise((resolve, reject) =>
    child.on('error', reject).on('close', (code) => resolve({ code, ...output })),
  );
}

/** Returns standard output, or throws with standard error. */
export async function runOrThrow(command: string, args: readonly string[] = [], options?: RunOptions): Promise<string> {
  const { code, stdout, stderr } = await run(command, args, options);
  if (code !== 0) throw new Error(stderr.trim() || `${command} ended with ${code ?? 'a signal or its time limit'}`);
  return stdout;
}
