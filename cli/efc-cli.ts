import { CommanderError } from 'commander';
import { hasCode, messageOf } from '../agent/errors.ts';
import { CommandError, EXIT, type ExitCode } from './exit.ts';
import { printProblem } from './output.ts';
import { createProgram } from './program.ts';

function report(error: unknown): ExitCode {
  // Commander has already printed its message, the help or the version.
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.OK : EXIT.USAGE;
  printProblem(messageOf(error));
  if (error instanceof CommandError) return error.exitCode;
  return hasCode(error, 'BAD_INPUT') ? EXIT.USAGE : EXIT.FAILED;
}

process.stdout.on('error', (error) => {
  // A reader such as `head` may leave early, which changes nothing about the command's result.
  if (!hasCode(error, 'EPIPE')) process.exitCode = report(error);
});

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
