import { distance } from 'fastest-levenshtein';
import { EfcError } from '../agent/errors.ts';
import { quote } from '../agent/warmup/failure.ts';

/** As many tasks as one node runs. */
const MAX_PATHS = 1000;
/** A name this close to a known one is a typo. Callers may send others, which are ignored. */
const MAX_TYPO_EDITS = 2;
const DEFAULT_PRECEDING_SECONDS = 86_400;

export type Query = Readonly<Record<string, string | undefined>>;

/** Checks the parameters of a route that takes `target_path` and `others`. */
export function readQuery(raw: unknown, others: readonly string[] = []): Query {
  const query = raw as Record<string, string | string[]>;
  for (const [name, value] of Object.entries(query)) {
    if (Array.isArray(value)) {
      throw new EfcError('BAD_INPUT', `${quote(name)} is given twice. Give it once, with commas between paths.`);
    }
    const meant = others.find((known) => known !== name && distance(known, name) <= MAX_TYPO_EDITS);
    if (meant) throw new EfcError('BAD_INPUT', `Unknown parameter ${quote(name)}. Did you mean ${meant}?`);
    // A misspelt name must not turn a request for one path into one for the whole mount.
    if (query.target_path === undefined && !others.includes(name)) {
      throw new EfcError('BAD_INPUT', `Unknown parameter ${quote(name)}. Give the path as target_path.`);
    }
  }
  return query as Query;
}

/** Splits at commas. `\,` is a comma within a name, and `\\` a backslash. Only a wholly empty list means the root. */
export function splitPaths(list = ''): string[] {
  if (list === '') return [''];
  const paths = (list.match(/(?:\\[\\,]|[^,])+/g) ?? []).map((path) => path.replace(/\\([\\,])/g, '$1'));
  if (paths.length === 0) {
    throw new EfcError('BAD_INPUT', "target_path holds only commas. Give paths, or nothing for the mount's root.");
  }
  if (paths.length > MAX_PATHS) {
    throw new EfcError('BAD_INPUT', `target_path holds more than ${MAX_PATHS} paths. Give their directory instead.`);
  }
  return paths;
}

export function precedingSeconds(text = ''): number {
  if (text === '') return DEFAULT_PRECEDING_SECONDS;
  if (/^\d{1,20}$/.test(text)) return Number(text);
  throw new EfcError('BAD_INPUT', 'preceding_time is not a whole number of seconds. Give one such as 3600.');
}
