import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGED_HOME } from '../cli/system-links.ts';
import { PACKAGE_ROOT } from '../cli/this-package.ts';
import { COMMANDS } from './stage.ts';

/** The text that dpkg or rpm runs at a step. It cannot rely on the package's files, so it carries all its functions. */
export function maintainerScript(step: 'before_install' | 'after_install' | 'after_remove', version: string): string {
  return [
    '#!/bin/sh',
    'set -e',
    `home=${PACKAGED_HOME}`,
    `version=${version}`,
    `commands='${COMMANDS.map(({ path }) => path).join(' ')}'`,
    readFileSync(join(PACKAGE_ROOT, 'packaging/releases.sh'), 'utf8'),
    `${step} "$@"\n`,
  ].join('\n');
}
