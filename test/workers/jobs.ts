import { once } from 'node:events';
import { EfcError } from '../../agent/errors.ts';
import { LandingWriter } from '../../agent/workers/landing-writer.ts';

export function land({ landing, text }, { memory, emit }) {
  return new LandingWriter(memory, landing, emit).write(Buffer.from(text));
}

export async function waitForAbort(_args, { signal, emit }) {
  emit('waiting');
  if (!signal.aborted) await once(signal, 'abort');
  throw new EfcError('UNAVAILABLE', 'stopped');
}
