import type { Logger } from 'pino';
import { EfcError, messageOf } from '../agent/errors.ts';
import { readTextFile } from '../agent/text-file.ts';
import { KiB } from '../agent/units.ts';

/** The token must fit in a header. */
const MAX_FILE_BYTES = 16 * KiB;
/** How soon a new token takes effect. */
const REREAD_MS = 1000;

/** Follows the token file. A broken update keeps the last good token. */
export async function followToken(path: string, log: Logger): Promise<() => Promise<string>> {
  let token = await readToken(path);
  let readAt = performance.now();
  let lastProblem: string | undefined;
  return async (): Promise<string> => {
    if (performance.now() - readAt < REREAD_MS) return token;
    readAt = performance.now();
    try {
      token = await readToken(path);
      lastProblem = undefined;
    } catch (error) {
      if (lastProblem !== messageOf(error)) log.warn(`The last good token stays in force. ${messageOf(error)}`);
      lastProblem = messageOf(error);
    }
    return token;
  };
}

export async function readToken(path: string): Promise<string> {
  const text = await readTextFile(path, MAX_FILE_BYTES).catch((error) => {
    if (error instanceof EfcError) throw error;
    throw new EfcError('BAD_INPUT', `Cannot read server_token_file (${messageOf(error)}). Check its path and mode.`);
  });
  const lines = text.split('\n').flatMap((line) => line.trim() || []);
  // A lone line is the token even if it starts with '#'.
  const [token, ...rest] = lines.length > 1 ? lines.filter((line) => !line.startsWith('#')) : lines;
  if (token === undefined || rest.length > 0 || !/^[ -~]+$/.test(token)) {
    throw new EfcError(
      'BAD_INPUT',
      `server_token_file ${path} must hold one line of printable ASCII. Write one with: openssl rand -hex 32`,
    );
  }
  return token;
}
