import { parseArgs } from 'node:util';
import { messageOf } from '../../agent/errors.ts';
import { badInput } from '../../agent/options/bad-input.ts';

const SYNOPSIS = 'mount.alinas SOURCE DIR [-sfnv] -o OPTIONS';

export const USAGE: string = `Usage: ${SYNOPSIS}

Mounts an OSS or S3 bucket read-only. 'mount -t alinas' runs this command.

  SOURCE  BUCKET.ENDPOINT:/PREFIX, oss://BUCKET/PREFIX or s3://BUCKET/PREFIX
  -o      options, separated by commas; docs/options.md lists them
  -f      check the arguments, and do not mount
  -s      ignore unknown options, with a warning
  -v      say what was mounted
  -n      accepted for mount(8), and has no effect

Example:
  mount -t alinas -o efc,protocol=oss,passwd_file=/etc/passwd-oss \\
    my-bucket.oss-cn-hangzhou.aliyuncs.com:/ /mnt/data
`;

export interface MountArguments {
  readonly source: string;
  readonly directory: string;
  readonly optionStrings: readonly string[];
  readonly sloppy: boolean;
  readonly fake: boolean;
  readonly verbose: boolean;
}

const FLAGS = {
  options: { type: 'string', short: 'o', multiple: true },
  types: { type: 'string', short: 't' },
  sloppy: { type: 'boolean', short: 's' },
  fake: { type: 'boolean', short: 'f' },
  'no-mtab': { type: 'boolean', short: 'n' },
  verbose: { type: 'boolean', short: 'v' },
  help: { type: 'boolean', short: 'h' },
} as const;

/** Reads the command line that mount(8) gives its helpers. `undefined` asks for help. */
export function parseArguments(args: string[]): MountArguments | undefined {
  try {
    const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true });
    if (values.help) return undefined;
    const [source, directory, ...extra] = positionals;
    if (!source || !directory) throw new Error('SOURCE and DIR are required');
    if (extra.length > 0) throw new Error('Too many arguments: options are separated by commas, not spaces');
    const { options = [], sloppy = false, fake = false, verbose = false } = values;
    return { source, directory, optionStrings: options, sloppy, fake, verbose };
  } catch (error) {
    throw badInput(`${messageOf(error).split(/\.\s/)[0]}. Usage: ${SYNOPSIS}`);
  }
}
