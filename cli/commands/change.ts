// `update`, `rollback` and `restart`, which the mount's supervisor carries out.
import { messageOf } from '../../agent/errors.ts';
import * as supervisor from '../../agent/supervisor/client.ts';
import { CommandError, EXIT } from '../exit.ts';
import { locate } from '../locate.ts';
import { printJson, printLine, printProblem } from '../output.ts';

interface ChangeFlags {
  readonly json?: boolean;
}

type Act = (dir: string) => Promise<supervisor.Outcome>;

async function change(dir: string | undefined, flags: ChangeFlags, act: Act): Promise<void> {
  if (dir === undefined) throw new CommandError(EXIT.USAGE, "name the mount point. 'efc-cli status' lists them.");
  // Tells a missing mount from a bad option, which exit with different codes.
  await locate(dir);
  const outcome = await act(dir);
  for (const warning of outcome.warnings) printProblem(`warning: ${warning}`);
  if (flags.json) return printJson(outcome);
  for (const option of outcome.changed) printLine(`Now in force: ${option}`);
  if (outcome.restarted) printLine('A new serving process took over. The mount stayed up.');
  else if (outcome.changed.length === 0) printLine('Nothing changed: those options were already in force.');
}

/** A command that takes no options cannot blame its command line for a refusal. */
function asFailure(error: unknown): never {
  throw new CommandError(EXIT.FAILED, messageOf(error));
}

export function update(dir: string | undefined, flags: ChangeFlags & { readonly options: string[] }): Promise<void> {
  return change(dir, flags, (dir) => supervisor.update(dir, flags.options));
}

export function rollback(dir: string | undefined, flags: ChangeFlags): Promise<void> {
  return change(dir, flags, (dir) => supervisor.rollback(dir).catch(asFailure));
}

export function restart(dir: string | undefined, flags: ChangeFlags): Promise<void> {
  return change(dir, flags, (dir) => supervisor.restart(dir).catch(asFailure));
}
