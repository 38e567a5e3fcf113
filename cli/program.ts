// The command line's grammar and help. Each action loads its code only when it runs, to keep start-up quick.
import { Command, Option } from 'commander';
import { closest } from 'fastest-levenshtein';
import { CommandError, EXIT } from './exit.ts';
import { printProblem } from './output.ts';
import { readManifest } from './this-package.ts';

const EXIT_CODES = `
Exit codes:
  0  success    1  the operation failed    2  wrong command line    3  no such mount, or its agent is unreachable`;

/** The only flags that mean the same before a command as after it. */
const SHARED_FLAGS = ['mount', 'json'];

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  efc-cli ${line}`).join('\n')}`;
}

function addCommand(program: Command, syntax: string, description: string, ...samples: string[]): Command {
  return program
    .command(syntax)
    .description(description)
    .addHelpText('after', examples(...samples))
    .option('--json', 'print JSON');
}

function addEfcForm(program: Command): void {
  const requests = ['warmup/load', 'warmup/stat', 'warmup/cancel', 'tier', 'action'];
  const actions = ['clear_readdir_cache', 'clear_metadata_cache'];
  program
    .option('-m, --mount <dir>', 'the mount point')
    .addOption(new Option('-r, --request <request>', "one of EFC's requests").choices(requests))
    .option('--path <paths>', "warmup/*: paths from the mount's root, with commas between; empty is the root", collect)
    .option('--pattern <regexp>', 'warmup/load: only files whose names match')
    .option('--preceding_time <seconds>', 'warmup/stat: how far to look back (default: 86400)')
    .option('-c, --clear', 'tier: zero the counters')
    .addOption(new Option('-k, --key <action>', 'action: the cache to clear').choices(actions))
    .option('--json', 'print JSON');
}

function addMountCommands(program: Command): void {
  const mountFlag = ['-m, --mount <dir>', 'the mount point, from which relative paths then start'] as const;
  const inspect = (): Promise<typeof import('./commands/cached-data.ts')> => import('./commands/cached-data.ts');
  addCommand(program, 'status [path]', "show a mount's tiers, peers and log, or every mount's", 'status /mnt/data')
    .option('-m, --mount <dir>', 'the same as path')
    .action(async (path, flags) => (await import('./commands/status.ts')).status(path ?? flags.mount, flags));
  addCommand(
    program,
    'warmup <paths...>',
    'load files or directories into the cache, and wait',
    'warmup /mnt/data/models /mnt/data/tokenizer.json',
    String.raw`warmup --pattern '\.safetensors$' /mnt/data/models`,
  )
    .option('--pattern <regexp>', 'only files whose names match')
    .option(...mountFlag)
    .action(async (paths, flags) => (await import('./commands/warmup.ts')).warmup(paths, flags));
  addCommand(program, 'locality <path>', 'show how much of a path each node holds', 'locality /mnt/data/models')
    .option(...mountFlag)
    .action(async (path, flags) => (await inspect()).locality(path, flags));
  addCommand(program, 'evict <path>', "drop a path's cached data on every node", 'evict /mnt/data/models/old')
    .option(...mountFlag)
    .action(async (path, flags) => (await inspect()).evict(path, flags));
  addCommand(program, 'doctor [path]', 'check this host and its mounts, and name cures', 'doctor', 'doctor /mnt/data')
    .option('-m, --mount <dir>', 'the same as path')
    .action(async (path, flags) => (await import('./commands/doctor.ts')).doctor(path ?? flags.mount, flags));
}

function addChangeCommands(program: Command): void {
  const change = (): Promise<typeof import('./commands/change.ts')> => import('./commands/change.ts');
  const example = 'update /mnt/data -o g_tier_DadiMemCacheCapacityMB=8192 -o log_level=debug';
  const add = (name: string, description: string, sample: string): Command =>
    addCommand(program, `${name} [dir]`, description, sample).option('-m, --mount <dir>', 'the same as dir');
  add('update', "change a live mount's options", example)
    .requiredOption('-o, --options <name=value,...>', 'the options to change; may be repeated', collect)
    .action(async (dir, flags) => (await change()).update(dir ?? flags.mount, flags));
  add('rollback', 'undo the last update', 'rollback /mnt/data').action(async (dir, flags) =>
    (await change()).rollback(dir ?? flags.mount, flags),
  );
  add('restart', 'move a live mount to this version', 'restart /mnt/data').action(async (dir, flags) =>
    (await change()).restart(dir ?? flags.mount, flags),
  );
}

function addHostCommands(program: Command): void {
  const rootFlag = ['--root <dir>', 'work under this directory instead of /'] as const;
  program
    .command('demo')
    .description('run a local bucket and three mounts, and show their speeds')
    .addHelpText('after', examples('demo', 'demo --keep --dir ~/models'))
    .option('--keep', 'leave the cluster up, and print commands to try')
    .option('--dir <path>', 'serve these files instead of a generated model')
    .action(async ({ keep = false, dir }) => (await import('../demo/run-demo.ts')).runDemo({ keep, dir }));
  addCommand(program, 'install', "link the commands where 'mount -t alinas' finds them", 'install')
    .option(...rootFlag)
    .action(async (flags) => (await import('./commands/install.ts')).install(flags));
  addCommand(program, 'uninstall', 'remove those links', 'uninstall')
    .option(...rootFlag)
    .action(async (flags) => (await import('./commands/install.ts')).uninstall(flags));
}

/** Hands a command the flags that were written before its name, as in `efc-cli -m DIR status`. */
function passFlagsDown(program: Command, command: Command): void {
  for (const [name, value] of Object.entries(program.opts())) {
    if (!SHARED_FLAGS.includes(name) || !command.options.some((option) => option.attributeName() === name)) {
      const help = `'efc-cli ${command.name()} --help'`;
      throw new CommandError(EXIT.USAGE, `--${name} cannot come before '${command.name()}'. See ${help}.`);
    }
    command.setOptionValue(name, value);
  }
}

export function createProgram(): Command {
  const program = new Command('efc-cli')
    .description('Manages the bucket mounts of efc-agent.')
    .usage('COMMAND [options]\n       efc-cli -m MOUNT_POINT -r REQUEST [options]')
    .version(readManifest().version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: (text) => printProblem(text.replace(/^error: |\n$/g, '').replaceAll('\n(', ' (')) })
    .hook('preSubcommand', passFlagsDown)
    .addHelpText(
      'after',
      examples(
        'status',
        'warmup /mnt/data/models',
        '-m /mnt/data -r warmup/load --path models,datasets',
        '-m /mnt/data -r warmup/stat --path models',
        '-m /mnt/data -r tier',
        '-m /mnt/data -r action -k clear_readdir_cache',
      ),
    )
    .addHelpText('afterAll', EXIT_CODES);
  addEfcForm(program);
  addMountCommands(program);
  addChangeCommands(program);
  addHostCommands(program);
  program.helpCommand(true).allowExcessArguments();
  return program.action(async (flags) => {
    const [word] = program.args;
    if (word !== undefined) {
      const names = program.commands.map((command) => command.name());
      const cure = flags.request ? 'Each value needs its flag.' : `Did you mean '${closest(word, names)}'?`;
      throw new CommandError(EXIT.USAGE, `'${word}' is not a command. ${cure} See 'efc-cli --help'.`);
    }
    if (Object.keys(flags).length === 0) program.help({ error: true });
    await (await import('./commands/efc-request.ts')).efcRequest(flags);
  });
}
