import { readFileSync } from 'node:fs';
import t from 'tap';
import { DEFAULT_OPTIONS, formatOption, OPTION_NAMES, OPTION_TABLE } from '../../agent/options/table.ts';

const page = readFileSync(new URL('../../docs/options.md', import.meta.url), 'utf8');

const rows = OPTION_NAMES.map((name) => {
  const { kind, change, scope, meaning } = OPTION_TABLE[name];
  const fallback = formatOption(DEFAULT_OPTIONS, name);
  return `| \`${name}\` | ${fallback ? `\`${fallback}\`` : 'unset'} | ${meaning} | ${kind.accepts} | ${change} | ${scope} |`;
});

const isOptionRow = (line: string) => line.startsWith('| `') && line.split(' | ').length === 6;

t.same(page.split('\n').filter(isOptionRow), rows, 'docs/options.md has a row for each option, as the table has it');
