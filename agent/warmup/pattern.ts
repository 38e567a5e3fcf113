import { EfcError, messageOf } from '../errors.ts';

/** Far beyond any pattern that a person writes. */
const MAX_PATTERN_LENGTH = 1000;
/** A match costs up to instructions times characters. This keeps one name to a few milliseconds. */
const MAX_INSTRUCTIONS = 2000;

export type NameFilter = (name: string) => boolean;

/** Compiles RE2 syntax, which matches in linear time. The pattern may match anywhere in the name. */
export async function compilePattern(pattern: string): Promise<NameFilter> {
  if (pattern === '') return (): boolean => true;
  if (pattern.length > MAX_PATTERN_LENGTH) {
    throw new EfcError('BAD_INPUT', `The pattern is longer than ${MAX_PATTERN_LENGTH} characters. Shorten it.`);
  }
  const { RE2JS } = await import('re2js');
  let compiled: ReturnType<typeof RE2JS.compile>;
  try {
    compiled = RE2JS.compile(pattern, RE2JS.DOTALL);
  } catch (error) {
    throw new EfcError(
      'BAD_INPUT',
      `The pattern is not a regular expression in RE2 syntax (${messageOf(error)}). For *.bin, write \\.bin$.`,
    );
  }
  if (compiled.programSize() > MAX_INSTRUCTIONS) {
    throw new EfcError('BAD_INPUT', 'The pattern is too complex. Use smaller repeat counts.');
  }
  return (name: string): boolean => compiled.matcher(name).find();
}
