import { readdir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { EfcError } from '../../errors.ts';
import { readTextFile } from '../../text-file.ts';
import { KiB } from '../../units.ts';
import {
  type Credentials,
  fieldNamed,
  fromFields,
  type KnownCredentials,
  parsePasswd,
  parseStsJson,
  withoutComments,
} from './forms.ts';

/** Room for a line for each of several hundred buckets. */
const MAX_FILE_SIZE = 64 * KiB;

export interface CredentialSource {
  readonly kind: 'passwd_file' | 'sts';
  readonly path: string;
  /** After a crash: what the last serving process knew, so that this one starts whatever state the file is in. */
  readonly inherited?: KnownCredentials | undefined;
  readonly onChange?: (known: KnownCredentials) => void;
}

export interface CredentialFile {
  readonly credentials: Credentials;
  /** The file that holds the secret, if every user may read it. */
  readonly exposedPath: string | undefined;
}

async function ifExposed(path: string): Promise<string | undefined> {
  return (await stat(path)).mode & 0o006 ? path : undefined;
}

/** The Kubernetes CSI driver's form: a file for each field. */
async function readDirectory({ kind, path }: CredentialSource): Promise<CredentialFile> {
  // Resolved once, so that a link swapped meanwhile cannot mix two sets.
  const directory = await realpath(path);
  const names = (await readdir(directory)).filter(fieldNamed);
  const entries: [string, string][] = [];
  for (const name of names)
    entries.push([name, withoutComments(await readTextFile(join(directory, name), MAX_FILE_SIZE))]);
  const credentials = fromFields(entries, path, kind === 'sts');
  const secretName = names.find((name) => fieldNamed(name) === 'AccessKeySecret') ?? '';
  return { credentials, exposedPath: await ifExposed(join(path, secretName)) };
}

export async function readCredentialFile(source: CredentialSource, bucket: string): Promise<CredentialFile> {
  const { kind, path } = source;
  try {
    if ((await stat(path)).isDirectory()) return await readDirectory(source);
    const text = await readTextFile(path, MAX_FILE_SIZE);
    if (kind === 'passwd_file' && text.trimStart().startsWith('{')) {
      throw new EfcError(
        'BAD_INPUT',
        `The credential file ${path} holds JSON. Give it as g_oss_STSFile, not passwd_file.`,
      );
    }
    const credentials = kind === 'sts' ? parseStsJson(text, path) : parsePasswd(text, bucket, path);
    return { credentials, exposedPath: await ifExposed(path) };
  } catch (error) {
    if (error instanceof EfcError) throw error;
    const { code } = error as NodeJS.ErrnoException;
    throw new EfcError(
      'BAD_INPUT',
      `Cannot read the credential file ${path} (${code}). Check the path and its permissions.`,
    );
  }
}
