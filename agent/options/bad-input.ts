import { EfcError } from '../errors.ts';
import { printable } from '../printable.ts';

/** Enough to recognise a long path, and short enough for one line of a terminal. */
const MAX_QUOTED = 200;

export function badInput(message: string): EfcError {
  return new EfcError('BAD_INPUT', message);
}

export function quote(text: string): string {
  return `'${printable(text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED)}…` : text)}'`;
}
