// Everything that the commands print passes through here, because keys, paths and peers' messages are untrusted.
import { printable } from '../agent/printable.ts';

export function printLine(line: string): void {
  process.stdout.write(`${printable(line)}\n`);
}

export function printProblem(message: string): void {
  process.stderr.write(`efc-cli: ${printable(message)}\n`);
}

/** JSON leaves C1 controls raw. Their escapes parse back to the same strings. */
export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, null, 2).split('\n').map(printable).join('\n')}\n`);
}

export function printTable(rows: readonly (readonly string[])[]): void {
  const widths: number[] = [];
  for (const row of rows) {
    // A row's last cell is often a long sentence, and has nothing after it to align.
    for (const [column, cell] of row.slice(0, -1).entries()) {
      widths[column] = Math.max(widths[column] ?? 0, printable(cell).length);
    }
  }
  for (const row of rows) {
    const cells = row.map((cell, column) => printable(cell).padEnd(widths[column] ?? 0));
    printLine(cells.join('  ').trimEnd());
  }
}
