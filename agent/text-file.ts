import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { EfcError } from './errors.ts';

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`. */
function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  let encoding = 'utf-8';
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) encoding = 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) encoding = 'utf-16be';
  return new TextDecoder(encoding)
    .decode(bytes)
    .replace(/[\ufeff\u200b]/g, '')
    .replace(/\r+\n|\r/g, '\n');
}

/** Reads a small file that a person may have saved with any editor. */
export async function readTextFile(path: string, maxBytes: number): Promise<string> {
  // Without O_NONBLOCK, opening a named pipe would wait for ever.
  await using file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  const stats = await file.stat();
  if (!stats.isFile()) throw new EfcError('BAD_INPUT', `${path} is not a regular file. Give the path of a file.`);
  if (stats.size > maxBytes) {
    throw new EfcError('BAD_INPUT', `${path} is larger than the limit of ${maxBytes} bytes. Check the path.`);
  }
  return decodeText(await file.readFile());
}
