// `update`, `rollback` and `restart`, which the mount's supervisor carries out.
import * as supervisor from '../../agent/supervisor/client.ts';
import { locate } from '../locate.ts';
import { printJson, printLine, printProblem } from '../output.ts';

interface ChangeFlags {
  readonly json?: boolean;
}

async function change(
  dir: string,
  flags: ChangeFlags,
  act: (dir: string) => Promise<supervisor.Outcome>,
): Promise<void> {
  // Tells a missing mount from a bad option, which exit with different codes.
  await locate(dir);
  const outcome = await act(dir);
  for (const warning of outcome.warnings) printProblem(`warning: ${warning}`);
  if (flags.json) return printJson(outcome);
  for (const option of outcome.changed) printLine(`Now in force: ${option}`);
  if (outcome.restarted) printLine('A new serving process took over. The mount stayed up.');
  else if (outcome.changed.length === 0) printLine('Nothing changed: those options were already in force.');
}

export function update(dir: string, flags: ChangeFlags & { readonly options: readonly string[] }): Promise<void> {
  return change(dir, flags, (dir) => supervisor.update(dir, flags.options));
}

export function rollback(dir: string, flags: ChangeFlags): Promise<void> {
  return change(dir, flags, supervisor.rollback);
}

export function restart(dir: string, flags: ChangeFlags): Promise<void> {
  return change(dir, flags, supervisor.restart);
}
