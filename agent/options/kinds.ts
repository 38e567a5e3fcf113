import { isIP } from 'node:net';
import { resolve } from 'node:path';

/** How an option's value is written. */
export interface Kind<Value> {
  /** The values it takes, in words that follow "must be". */
  readonly accepts: string;
  /** `undefined` for a value that it does not take. Relative paths start at `cwd`. */
  parse(text: string, cwd: string): Value | undefined;
  format(value: Value): string;
}

/** Linux's PATH_MAX, less room for the names that the agent adds below a directory. */
const MAX_PATH_BYTES = 3072;
/** More disks than any one machine has. */
const MAX_DIRECTORIES = 64;
/** Each open is compared with them all. */
const MAX_ENDINGS = 64;
/** The most that a Linux kernel can be built for. */
export const MAX_CPUS = 8192;

function boolean(accepts: string, on: string, off: string): Kind<boolean> {
  return {
    accepts,
    parse(text: string): boolean | undefined {
      if (/^(true|yes|on|1)$/i.test(text)) return true;
      return /^(false|no|off|0)$/i.test(text) ? false : undefined;
    },
    format: (value: boolean): string => (value ? on : off),
  };
}

export const trueFalse: Kind<boolean> = boolean('true or false', 'true', 'false');
export const yesNo: Kind<boolean> = boolean('yes or no', 'yes', 'no');
export const flag: Kind<boolean> = boolean('given alone, or yes or no', 'yes', 'no');

function textual<Value extends string>(accepts: string, parse: Kind<Value>['parse']): Kind<Value> {
  return { accepts, parse, format: String };
}

export function integer(min: number, max: number): Kind<number> {
  return {
    accepts: `a whole number from ${min} to ${max}`,
    parse: (text: string): number | undefined =>
      /^\d+$/.test(text) && Number(text) >= min && Number(text) <= max ? Number(text) : undefined,
    format: String,
  };
}

export function powerOfTwo(min: number, max: number): Kind<number> {
  return {
    accepts: `a power of two from ${min} to ${max}`,
    parse(text: string, cwd: string): number | undefined {
      const value = integer(min, max).parse(text, cwd);
      return value !== undefined && (value & (value - 1)) === 0 ? value : undefined;
    },
    format: String,
  };
}

export function oneOf<const Value extends string>(...values: Value[]): Kind<Value> {
  return textual(`one of ${values.join(', ')}`, (text) => values.find((value) => value === text.toLowerCase()));
}

export const octal: Kind<number> = {
  accepts: 'an octal number from 000 to 777',
  parse: (text: string): number | undefined => (/^0*[0-7]{1,3}$/.test(text) ? Number.parseInt(text, 8) : undefined),
  format: (value: number): string => value.toString(8).padStart(3, '0'),
};

export const path: Kind<string> = textual(`a path of at most ${MAX_PATH_BYTES} bytes`, (text, cwd) =>
  text === '' || /\p{Cc}/u.test(text) || Buffer.byteLength(text) > MAX_PATH_BYTES ? undefined : resolve(cwd, text),
);

export const pathList: Kind<string[]> = {
  accepts: `up to ${MAX_DIRECTORIES} directories, separated by colons`,
  parse(text: string, cwd: string): string[] | undefined {
    const parts = text.split(':').filter((part) => part.trim() !== '');
    const paths = parts.flatMap((part) => path.parse(part.trim(), cwd) ?? []);
    return paths.length === parts.length && paths.length <= MAX_DIRECTORIES ? [...new Set(paths)] : undefined;
  },
  format: (value: string[]): string => value.join(':'),
};

/** Parsed to what follows each `*`, in lower case. Commas may stand for colons, if quoted. */
export const endingList: Kind<string[]> = {
  accepts: `\`*\`, or up to ${MAX_ENDINGS} name endings such as \`*.safetensors:*.gguf\``,
  parse(text: string): string[] | undefined {
    const parts = text.split(/[,:]/).flatMap((part) => part.trim() || []);
    if (parts.length > MAX_ENDINGS || !parts.every((part) => /^[*.][^*?[{\p{Cc}]{0,255}$/u.test(part)))
      return undefined;
    return [...new Set(parts.map((part) => part.replace('*', '').toLowerCase()))];
  },
  format: (value: string[]): string => value.map((ending) => `*${ending}`).join(':'),
};

export const url: Kind<string> = textual('an http or https URL with no path or password', (text) => {
  const parsed = URL.parse(text.includes('://') ? text : `https://${text}`);
  if (!parsed || !/^https?:$/.test(parsed.protocol)) return undefined;
  return parsed.href === `${parsed.origin}/` ? parsed.origin : undefined;
});

export const address: Kind<string> = textual('an IP address', (text) => {
  const bare = text.toLowerCase() === 'localhost' ? '127.0.0.1' : text.replace(/^\[(.*)\]$/, '$1');
  return isIP(bare) ? bare : undefined;
});

export const region: Kind<string> = textual('a region such as cn-hangzhou', (text) =>
  /^[\w.-]{1,64}$/.test(text) ? text : undefined,
);

/** The CPUs of a list such as `0-3:8`. Colons may stand for commas, which end an option unless quoted. */
export function expandCpuList(text: string): number[] | undefined {
  const cpus = new Set<number>();
  for (const part of text.split(/[,:]/)) {
    const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(part.trim()) ?? [];
    if (first === undefined || Number(last) < Number(first) || Number(last) >= MAX_CPUS) return undefined;
    for (let cpu = Number(first); cpu <= Number(last); cpu++) cpus.add(cpu);
  }
  return [...cpus];
}

export const cpuList: Kind<string> = textual('a list of CPUs such as 0-7 or 0-3:8-11', (text) =>
  expandCpuList(text) ? text.replaceAll(',', ':') : undefined,
);
