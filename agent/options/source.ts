import { badInput, quote } from './bad-input.ts';

/** The first argument of `mount`. */
export interface Source {
  readonly text: string;
  readonly scheme: 'oss' | 's3' | undefined;
  readonly bucket: string;
  /** The endpoint's host, and its port if any. */
  readonly host: string | undefined;
  /** Empty, or ends in `/`. */
  readonly prefix: string;
}

/** The longest key that OSS stores. */
const MAX_PREFIX_BYTES = 1023;
/** The longest prefix, host name and bucket name together, with room to spare. */
const MAX_SOURCE_LENGTH = 2048;
const FORMS = 'Write BUCKET.ENDPOINT:/PREFIX, oss://BUCKET/PREFIX or s3://BUCKET/PREFIX.';

function parsePrefix(path: string): string {
  const prefix = path.replace(/^\/+|\/+$/g, '');
  if (prefix === '') return '';
  if (prefix.split('/').some((segment) => segment === '' || segment === '.' || segment === '..')) {
    throw badInput(`The prefix ${quote(prefix)} has an empty, '.' or '..' segment. Write it as the keys begin.`);
  }
  if (Buffer.byteLength(prefix) >= MAX_PREFIX_BYTES) {
    throw badInput(`The prefix is longer than any key: the limit is ${MAX_PREFIX_BYTES} bytes.`);
  }
  return `${prefix}/`;
}

function checkBucket(bucket: string): string {
  if (/^[a-z0-9][\w.-]{0,62}$/i.test(bucket)) return bucket;
  throw badInput(`${quote(bucket)} is not a bucket's name. ${FORMS}`);
}

export function parseSource(written: string): Source {
  const text = written.trimStart();
  if (text.length > MAX_SOURCE_LENGTH)
    throw badInput(`SOURCE is longer than the limit of ${MAX_SOURCE_LENGTH} characters.`);
  // What stands before an @ may be a secret, so it is not repeated.
  if (/^(\w+:\/\/)?[^/]*@/.test(text)) throw badInput(`SOURCE cannot hold credentials: use passwd_file. ${FORMS}`);

  const [, scheme, name = '', rest = ''] = /^(oss|s3):\/\/([^/]*)(.*)$/is.exec(text) ?? [];
  if (scheme) {
    const protocol = scheme.toLowerCase() === 's3' ? 's3' : 'oss';
    return { text, scheme: protocol, bucket: checkBucket(name), host: undefined, prefix: parsePrefix(rest) };
  }

  const [, authority, path = ''] = /^([\w.-]+(?::\d{1,5})?)(?::(\/.*)?)?$/s.exec(text) ?? [];
  if (!authority || /^\w+:\/\//.test(text)) throw badInput(`SOURCE ${quote(text)} is not understood. ${FORMS}`);
  // Only an S3 bucket's name may hold dots.
  const lower = authority.toLowerCase();
  const [, bucket = '', host] =
    /^(.+)\.(s3[.-].*amazonaws\.com.*)$/.exec(lower) ?? /^([^.]*)(?:\.(.*))?$/.exec(lower) ?? [];
  if (host !== undefined && !URL.canParse(`https://${host}`)) {
    throw badInput(`${quote(host)} in SOURCE is not a host name. ${FORMS}`);
  }
  if (host === 'aliyuncs.com') throw badInput(`SOURCE ${quote(text)} has an endpoint but no bucket. ${FORMS}`);
  return { text, scheme: undefined, bucket: checkBucket(bucket), host, prefix: parsePrefix(path) };
}
