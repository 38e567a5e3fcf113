import { resolve } from 'node:path';
import { program } from 'commander';
import { messageOf } from '../agent/errors.ts';
import { type DemoOptions, runDemo } from './run-demo.ts';

const { keep, dir } = program
  .name('npm start --')
  .description('Mounts a local bucket on three nodes and reads one file through their shared cache.')
  .option('--keep', 'leave the cluster up until Ctrl-C, and print commands to try')
  .option('--dir <path>', 'serve your own files instead of a generated model')
  .parse()
  .opts<DemoOptions>();

try {
  // npm runs scripts in the package's directory, and keeps the user's own in INIT_CWD.
  await runDemo({ keep, dir: dir && resolve(process.env.INIT_CWD ?? '.', dir) });
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
