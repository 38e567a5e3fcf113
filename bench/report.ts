import type { Results } from './results.ts';
import type { Verdict } from './targets.ts';
import { type Result, SYSTEMS, type System, WORKLOADS, type Workload } from './workloads.ts';

export function formatFigure(value: number | undefined): string {
  if (value === undefined) return '';
  return value.toLocaleString('en', value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
}

/** Markdown that lines up in a terminal too. Columns from `firstFigure` on are aligned right. */
function table(header: string[], rows: string[][], firstFigure: number): string {
  const widths = header.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column]?.length ?? 0)));
  const line = (cells: string[]): string => {
    const padded = cells.map((cell, column) => cell[column < firstFigure ? 'padEnd' : 'padStart'](widths[column] ?? 0));
    return `| ${padded.join(' | ')} |`;
  };
  const rule = widths.map((width, column) => (column < firstFigure ? '-' : ':').padStart(width, '-'));
  return [header, rule, ...rows].map(line).join('\n');
}

export function resultsOf(results: Results, workload: Workload): Result[] {
  return (Object.keys(SYSTEMS) as System[]).flatMap((system) => results.get(workload, system) ?? []);
}

export function targetsTable(verdicts: Verdict[]): string {
  const rows = verdicts.map(({ title, against, measured, target, unit, isLimit, met }) => [
    title,
    against,
    formatFigure(measured) + unit,
    `${isLimit ? '≤' : '≥'} ${target}${unit}`,
    met ? 'met' : '**missed**',
  ]);
  return table(['Workload', 'Measure', 'Result', 'Target', 'Verdict'], rows, 2);
}

export function figuresTable(results: Results): string {
  const rows = (Object.keys(WORKLOADS) as Workload[]).flatMap((workload) =>
    resultsOf(results, workload).map((result, index) => [
      index === 0 ? `${WORKLOADS[workload].title}, ${WORKLOADS[workload].unit}` : '',
      SYSTEMS[result.system],
      formatFigure(result.value),
      result.runs > 1 ? `${formatFigure(result.lowest)}–${formatFigure(result.highest)}` : '',
      ...[result.runs, result.cpu, result.mainCpu, result.peakMiB, result.requests, result.bucketMiB].map(formatFigure),
    ]),
  );
  const costs = ['CPU s/GiB', 'Main thread', 'Peak MiB', 'Requests', 'Bucket MiB'];
  return table(['Workload', 'System', 'Median', 'Range', 'Runs', ...costs], rows, 2);
}
