// The mount helper: mount(8) runs it as `mount.alinas SOURCE DIR [-sfnv] -o OPTIONS`.
import { messageOf } from '../agent/errors.ts';
import { parseOptions } from '../agent/options/parse-options.ts';
import { parseSource } from '../agent/options/source.ts';
import { printable } from '../agent/printable.ts';
import { resolvePath } from '../agent/supervisor/mount-table.ts';
import { memoryWarnings, settingsFor } from '../agent/supervisor/setup.ts';
import { parseArguments, USAGE } from './mount/arguments.ts';
import { mountBucket } from './mount/mount-bucket.ts';

/** The codes of mount(8). */
const WRONG_INVOCATION = 1;
const MOUNT_FAILURE = 32;

let failureCode = WRONG_INVOCATION;

function say(text: string): void {
  process.stderr.write(`mount.alinas: ${printable(text)}\n`);
}

function warn(text: string): void {
  say(`warning: ${text}`);
}

async function main(): Promise<void> {
  const args = parseArguments(process.argv.slice(2));
  if (!args) {
    process.stdout.write(USAGE);
    return;
  }
  const source = parseSource(args.source);
  const { given, generic, warnings } = parseOptions(args.optionStrings, process.cwd(), args.sloppy);
  const settings = settingsFor(source, given);
  for (const text of [...warnings, ...settings.warnings, ...memoryWarnings(settings.options)]) warn(text);
  if (args.fake) return;

  failureCode = MOUNT_FAILURE;
  const mountPoint = await resolvePath(args.directory);
  const { outcome, ended } = await mountBucket({ source, mountPoint, given, generic }, settings, warn);
  for (const text of outcome.warnings) warn(text);
  if (args.verbose) process.stdout.write(`mount.alinas: ${printable(`${source.text} mounted on ${mountPoint}`)}.\n`);
  await ended;
}

// A mount in the foreground outlives whatever reads its messages.
process.stderr.on('error', () => {});
try {
  await main();
  process.exit(0);
} catch (error) {
  say(messageOf(error));
  process.exit(failureCode);
}
