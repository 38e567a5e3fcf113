import { distance } from 'fastest-levenshtein';
import { badInput, quote } from './bad-input.ts';
import { flag, url } from './kinds.ts';
import { OPTION_NAMES, OPTION_TABLE, type OptionName, type OptionSpec, type Options } from './table.ts';

/** The options that a user wrote, before defaults and before one option overrides another. */
export type GivenOptions = Partial<Options>;

export interface ParsedOptions {
  /** `NAME=` with no value appears as `undefined`: back to the default. */
  readonly given: GivenOptions;
  /** Those that mount(8) knows for every file system, in order. */
  readonly generic: readonly string[];
  readonly warnings: readonly string[];
}

/** Room for every option with a long path, and a bound on the search for near misses. */
const MAX_TEXT_LENGTH = 65536;
const MAX_OPTIONS = 256;

const GENERIC =
  /^(defaults|r[ow]|(no)?(atime|diratime|relatime|strictatime|lazytime|suid|dev|exec|auto|user|users|owner|group|mand|iversion)|a?sync|dirsync|silent|loud|_netdev|nofail|comment|[xX]-.*)$/;

const KUBERNETES = new Set([
  'bindtag',
  'client_owner',
  'assign_uuid',
  'no_start_watchdog',
  'no_atomic_move',
  'no_add_cgroup',
  'auto_fallback_nfs',
]);

/** Splits at commas, except within double quotes, as mount(8) does. */
function split(text: string): [name: string, value: string | undefined][] {
  if (text.length > MAX_TEXT_LENGTH)
    throw badInput(`The options are longer than the limit of ${MAX_TEXT_LENGTH} characters.`);
  if (text.split('"').length % 2 === 0) throw badInput('The options have an unclosed double quote. Close it.');
  const items = (text.match(/(?:[^,"]|"[^"]*")+/g) ?? []).map((item) => item.trim()).filter((item) => item !== '');
  if (items.length > MAX_OPTIONS) throw badInput(`There are more options than the limit of ${MAX_OPTIONS}.`);
  return items.map((item) => {
    const equals = item.indexOf('=');
    if (equals < 0) return [item, undefined];
    return [
      item.slice(0, equals).trim(),
      item
        .slice(equals + 1)
        .trim()
        .replaceAll('"', ''),
    ];
  });
}

function nearest(name: string): { known: OptionName; isNear: boolean; isAlike: boolean } {
  const scored = OPTION_NAMES.map((known) => {
    const [written, right] = [name.toLowerCase(), known.toLowerCase()];
    const isTail = written.length > 3 && right.endsWith(`_${written}`);
    return { known, edits: isTail ? 1 : distance(written, right) };
  });
  const { known, edits } = scored.reduce((best, next) => (next.edits < best.edits ? next : best));
  // Two edits cover swapped letters; a long name may also lose a short word and stay recognisable.
  return { known, isNear: edits <= Math.max(2, Math.floor(known.length / 7)), isAlike: edits <= known.length / 2 };
}

function parseValue(name: OptionName, text: string | undefined, cwd: string): unknown {
  const { kind }: OptionSpec = OPTION_TABLE[name];
  if (text === '') return undefined;
  if (text === undefined) {
    if (kind === flag) return true;
    throw badInput(`${name} needs a value: write ${name}=VALUE, with ${kind.accepts}.`);
  }
  const value = kind.parse(text, cwd);
  if (value !== undefined) return value;
  // A URL may hold a password.
  throw badInput(`${name} must be ${kind.accepts}${kind === url ? '' : `, not ${quote(text)}`}.`);
}

/** Reads the arguments of `-o`. Of a repeated option the last wins. `sloppy` is mount(8)'s `-s`. */
export function parseOptions(texts: readonly string[], cwd: string, sloppy = false): ParsedOptions {
  const given: Record<string, unknown> = {};
  const generic: string[] = [];
  const ignored = new Set<string>();
  for (const [name, value] of split(texts.join(','))) {
    if (Object.hasOwn(OPTION_TABLE, name)) given[name] = parseValue(name as OptionName, value, cwd);
    else if (GENERIC.test(name)) generic.push(name);
    else if (name === 'remount') throw badInput("remount is not supported. Use 'efc-cli update DIR -o NAME=VALUE'.");
    else if (name === 'allow_other' && !sloppy)
      throw badInput(
        'Unknown option allow_other. Remove it: all users can read what root mounts, and nobody else what a user does.',
      );
    else if (sloppy || KUBERNETES.has(name)) ignored.add(name);
    else if (/^[*/]/.test(name))
      throw badInput(
        `Unknown option ${quote(name)}. A comma ends an option. Separate the items of a list with colons.`,
      );
    else {
      const { known, isNear, isAlike } = nearest(name);
      if (isNear) throw badInput(`Unknown option ${quote(name)}. Did you mean ${known}?`);
      if (!name.startsWith('g_')) {
        const closest = isAlike ? `; the closest is ${known}` : '';
        throw badInput(`Unknown option ${quote(name)}. Remove it, or see docs/options.md${closest}.`);
      }
      ignored.add(name);
    }
  }
  const names = [...ignored].map(quote).join(', ');
  return { given, generic, warnings: names ? [`Ignoring options that this client does not use: ${names}.`] : [] };
}
