import { createHmac, timingSafeEqual } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import type { Logger } from 'pino';
import { EfcError, messageOf } from '../../errors.ts';
import type { Origin } from '../../origin/origin.ts';
import { readTextFile } from '../../text-file.ts';
import { KiB } from '../../units.ts';

/** Makes and checks proofs: the bucket does, or a shared key. */
export type Prover = Pick<Origin, 'proveAccess' | 'verifyAccess'>;

const MAX_KEY_FILE_SIZE = 64 * KiB;
/** Whoever sees a proof can try keys against it at leisure. */
const SAFE_KEY_LENGTH = 16;

/** The same key however an editor saved it. A file that is not text is taken byte for byte. */
export async function readPeerKey(path: string, log: Logger): Promise<Buffer> {
  let key: Buffer;
  try {
    const text = await readTextFile(path, MAX_KEY_FILE_SIZE);
    const lines = text.split('\n').map((line) => line.trim());
    key = text.includes('\ufffd') ? await readFile(path) : Buffer.from(lines.filter(Boolean).join('\n'));
  } catch (error) {
    throw new EfcError('BAD_INPUT', `Cannot read peer_key_file: ${messageOf(error)}. Give every node the same file.`);
  }
  const cure = 'Write a secret to it with `openssl rand -hex 32`, and copy it to every node.';
  if (key.length === 0) throw new EfcError('BAD_INPUT', `peer_key_file ${path} is empty. ${cure}`);
  if (key.length < SAFE_KEY_LENGTH) log.warn(`The key in ${path} is short enough to guess. ${cure}`);
  return key;
}

export function keyProver(key: Buffer): Prover {
  const mac = (prefix: string, binding: string): Buffer =>
    createHmac('sha256', key).update(`${binding} ${prefix}`).digest();
  return {
    proveAccess: async (prefix: string, binding: string): Promise<string> => mac(prefix, binding).toString('hex'),
    async verifyAccess(prefix: string, binding: string, proof: string): Promise<boolean> {
      const expected = mac(prefix, binding);
      const given = Buffer.from(proof, 'hex');
      return given.length === expected.length && timingSafeEqual(given, expected);
    },
  };
}
