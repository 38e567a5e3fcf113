import { EfcError } from '../../errors.ts';

export interface Credentials {
  readonly accessKeyId: string;
  readonly secret: string;
  readonly token: string | undefined;
  readonly expiresMs: number | undefined;
}

/** What one serving process leaves to the next, by way of the supervisor's memory. */
export interface KnownCredentials {
  /** The file's last usable content. */
  readonly inFile: Credentials;
  readonly lastAccepted: Credentials | undefined;
}

type Field = 'AccessKeyId' | 'AccessKeySecret' | 'SecurityToken' | 'Expiration';

/** Alibaba Cloud's names and those of AWS, in lower case and without separators. */
const FIELD_NAMES: ReadonlyMap<string, Field> = new Map([
  ['accesskeyid', 'AccessKeyId'],
  ['accesskeysecret', 'AccessKeySecret'],
  ['secretaccesskey', 'AccessKeySecret'],
  ['securitytoken', 'SecurityToken'],
  ['sessiontoken', 'SecurityToken'],
  ['expiration', 'Expiration'],
]);

/** What can go into a header. Real tokens are a few KiB at most. */
export const CREDENTIAL_VALUE: RegExp = /^[!-~]{1,8192}$/;

const TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|[+-]\d\d:?\d\d)?$/;

/** Never quotes the file: any part of it may be the secret. */
function invalid(path: string, problem: string): EfcError {
  return new EfcError('BAD_INPUT', `The credential file ${path} ${problem}`);
}

export function fieldNamed(name: string): Field | undefined {
  return FIELD_NAMES.get(name.toLowerCase().replace(/[\s_-]/g, ''));
}

export function withoutComments(text: string): string {
  return text.replace(/^[^\S\n]*(#|\/\/).*$/gm, '');
}

/** `ID:SECRET` or `BUCKET:ID:SECRET` lines. One for this bucket wins over one for any. */
export function parsePasswd(text: string, bucket: string, path: string): Credentials {
  const own = new Set<string>();
  const general = new Set<string>();
  for (const [index, raw] of withoutComments(text).split('\n').entries()) {
    const line = raw.replace(/\s#.*/, '').trim();
    if (line === '') continue;
    const parts = line.split(/[:：]/).map((part) => part.trim());
    if (parts.length < 2 || parts.length > 3 || !parts.every((part) => CREDENTIAL_VALUE.test(part))) {
      throw invalid(path, `has a mistake on line ${index + 1}. Write ID:SECRET or BUCKET:ID:SECRET.`);
    }
    if (parts.length === 2) general.add(parts.join(':'));
    else if (parts[0]?.toLowerCase() === bucket.toLowerCase()) own.add(parts.slice(1).join(':'));
  }
  const [pair, another] = own.size > 0 ? own : general;
  if (!pair) throw invalid(path, `has no line for the bucket ${bucket}. Add ID:SECRET or ${bucket}:ID:SECRET.`);
  if (another) throw invalid(path, `has several different lines for the bucket ${bucket}. Keep one.`);
  const [accessKeyId = '', secret = ''] = pair.split(':');
  return { accessKeyId, secret, token: undefined, expiresMs: undefined };
}

/** The JSON form, bare or under `Credentials` as AssumeRole returns it. */
export function parseStsJson(text: string, path: string): Credentials {
  let document: unknown;
  try {
    document = JSON.parse(withoutComments(text).trim());
  } catch {
    throw invalid(
      path,
      'is not valid JSON. Write an object with AccessKeyId, AccessKeySecret, SecurityToken and Expiration.',
    );
  }
  const outer = Object.entries(document ?? {});
  const inner = outer.find(([name]) => name.toLowerCase() === 'credentials')?.[1];
  return fromFields(inner ? Object.entries(inner) : outer, path, true);
}

export function fromFields(entries: readonly [string, unknown][], path: string, needsToken: boolean): Credentials {
  const fields = new Map(entries.map(([name, value]) => [fieldNamed(name), value]));
  const required = (field: Field): string => {
    const value = fields.get(field);
    if (typeof value === 'string' && CREDENTIAL_VALUE.test(value.trim())) return value.trim();
    throw invalid(path, `has no usable ${field}. Give it as one word of printable ASCII.`);
  };
  return {
    accessKeyId: required('AccessKeyId'),
    secret: required('AccessKeySecret'),
    token: needsToken || fields.has('SecurityToken') ? required('SecurityToken') : undefined,
    expiresMs: parseExpiration(String(fields.get('Expiration') ?? '').trim(), path),
  };
}

function parseExpiration(text: string, path: string): number | undefined {
  if (text === '') return undefined;
  const [, day, time, zone = 'Z'] = TIME.exec(text.toUpperCase()) ?? [];
  const ms = day ? Date.parse(`${day}T${time}${zone.replace('UTC', 'Z')}`) : Number.NaN;
  if (Number.isNaN(ms))
    throw invalid(path, 'has an Expiration that is not a time. Write it like 2025-12-11T08:37:51Z.');
  return ms;
}
