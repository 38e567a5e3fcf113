import { EfcError } from '../errors.ts';

/** Enough to recognise a long path, and short enough for one line of a terminal. */
const MAX_QUOTED = 200;

export function badInput(message: string): EfcError {
  return new EfcError('BAD_INPUT', message);
}

/** Text that a terminal shows on one line and does not obey. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

export function quote(text: string): string {
  return `'${printable(text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED)}…` : text)}'`;
}
