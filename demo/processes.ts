import { readdirSync, readFileSync } from 'node:fs';

/** A file under /proc, or nothing once its process has gone. */
export function readProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
}

/** The fields of /proc/PID/stat from the third, the state, onwards. */
export function statFields(pid: number | string): string[] {
  const stat = readProc(`${pid}/stat`);
  return stat ? stat.slice(stat.lastIndexOf(')') + 2).split(' ') : [];
}

/** A process has freed its ports and files once its last thread has ended, even if nobody has reaped it. */
export function isRunning(pid: number): boolean {
  const fields = statFields(pid);
  return fields.length > 0 && (fields[0] !== 'Z' || Number(fields[17]) > 1);
}

export function childrenOf(pid: number): number[] {
  return readdirSync('/proc')
    .map(Number)
    .filter((other) => other > 0 && Number(statFields(other)[1]) === pid);
}

/** Mount points at or under `dir`, the newest first. */
export function mountsUnder(dir: string): string[] {
  return readProc('self/mounts')
    .split('\n')
    .map((line) =>
      (line.split(' ')[1] ?? '').replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8))),
    )
    .filter((path) => `${path}/`.startsWith(`${dir}/`))
    .reverse();
}
