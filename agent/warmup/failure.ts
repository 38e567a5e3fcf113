import * as v from 'valibot';
import { EfcError, messageOf } from '../errors.ts';
import { FailureCode, MAX_MESSAGE_LENGTH, Text } from './task.ts';

export const FailureSchema = v.object({ code: FailureCode, message: Text });
export type Failure = v.InferOutput<typeof FailureSchema>;

/** An error in the form that is stored and sent. */
export function failureOf(error: unknown): Failure {
  const code = error instanceof EfcError && v.is(FailureCode, error.code) ? error.code : 'UNAVAILABLE';
  return { code, message: messageOf(error).slice(0, MAX_MESSAGE_LENGTH) };
}

/** Keeps a key on one line, and shows its spaces and control characters. */
export function quote(text: string): string {
  return JSON.stringify(text);
}
