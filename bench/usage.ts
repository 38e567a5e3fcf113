import { KiB } from '../agent/units.ts';
import { readProc, statFields } from '../demo/processes.ts';

/** USER_HZ, which is fixed on Linux. */
const TICKS_A_SECOND = 100;

function ticksOf(task: string | number): number {
  const [user, system] = statFields(task).slice(11);
  return Number(user ?? 0) + Number(system ?? 0);
}

/** User and system seconds of the processes, and of their main threads alone. */
export function cpuSeconds(pids: number[]): { all: number; main: number } {
  const sum = (tasks: (string | number)[]): number => tasks.map(ticksOf).reduce((a, b) => a + b, 0) / TICKS_A_SECOND;
  return { all: sum(pids), main: sum(pids.map((pid) => `${pid}/task/${pid}`)) };
}

/** Resident memory of the processes together: now (`VmRSS`), its shared part, or at each one's peak (`VmHWM`). */
export function residentMiB(pids: number[], field: 'VmRSS' | 'RssShmem' | 'VmHWM'): number {
  const sizes = pids.map((pid) => Number.parseInt(readProc(`${pid}/status`).split(`${field}:`)[1] ?? '0', 10));
  return sizes.reduce((a, b) => a + b, 0) / KiB;
}
