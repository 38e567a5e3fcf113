import { EfcError, hasCode, messageOf } from '../agent/errors.ts';
import { readTextFile } from '../agent/text-file.ts';
import { MiB } from '../agent/units.ts';
import type { Member } from './member.ts';
import { parseRootlist } from './parse.ts';

/** The most members allowed, with 100 characters each, in UTF-16. */
const MAX_BYTES = 2 * MiB;

export async function readRootlistText(path: string): Promise<string> {
  try {
    return await readTextFile(path, MAX_BYTES);
  } catch (error) {
    if (error instanceof EfcError) throw new EfcError('BAD_INPUT', `Rootlist ${error.message}`);
    const problem = hasCode(error, 'ENOENT')
      ? 'does not exist. Create it, or correct g_tier_DadiAddr.'
      : `cannot be read (${messageOf(error)}). Check g_tier_DadiAddr and the file's permissions.`;
    throw new EfcError('BAD_INPUT', `Rootlist ${path} ${problem}`, { cause: error });
  }
}

/** Like `parseRootlist`, with the file's name in any error. */
export function parseRootlistFile(path: string, text: string): Member[] {
  try {
    return parseRootlist(text);
  } catch (error) {
    throw new EfcError('BAD_INPUT', `Rootlist ${path}, ${messageOf(error)}`);
  }
}
