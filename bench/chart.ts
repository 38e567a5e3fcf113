import { formatFigure, resultsOf } from './report.ts';
import type { Results } from './results.ts';
import { SYSTEMS, WORKLOADS, type Workload } from './workloads.ts';

const CHARTED: Workload[] = [
  'cold',
  'cached',
  'mmap',
  'safetensors',
  'checkpoint',
  'skim',
  'records',
  'epoch1',
  'epoch2',
  'manifest',
  'in-order',
  'in-order-3m',
  'walk',
  'list',
  'random',
  'peer',
  'peer-tls',
];
/** Against a cold read a local file is no rival, and its bar would flatten the others. */
const WITH_LOCAL_FILE: Workload[] = ['cached', 'random'];
const PANEL_WIDTH = 450;
const LABEL_WIDTH = 170;
const BAR_WIDTH = 200;
const LINE_HEIGHT = 20;
const MARGIN = 16;

function panelLines(results: Results, workload: Workload): string[] {
  const { title, unit } = WORKLOADS[workload];
  const bars = resultsOf(results, workload).filter(
    ({ system }) => system !== 'local' || WITH_LOCAL_FILE.includes(workload),
  );
  const largest = Math.max(...bars.map(({ value }) => value));
  const lines = bars.map(({ system, value }) => {
    const width = Math.max(1, Math.round((BAR_WIDTH * value) / largest));
    const colour = { efc: '#1f6feb', 'efc-nopass': '#8ab4f8', 'efc-whole': '#8ab4f8' }[system as string] ?? '#9aa4af';
    return (
      `<text x="${LABEL_WIDTH - 8}" text-anchor="end">${SYSTEMS[system]}</text>` +
      `<rect x="${LABEL_WIDTH}" y="-11" width="${width}" height="14" fill="${colour}"/>` +
      `<text x="${LABEL_WIDTH + width + 6}">${formatFigure(value)}</text>`
    );
  });
  return lines.length > 0 ? [`<text font-weight="bold" font-size="13">${title}, ${unit}</text>`, ...lines] : [];
}

/** Bars from zero, in two columns of panels, each with a scale of its own. */
export function drawChart(results: Results): string {
  const panels = CHARTED.map((workload) => panelLines(results, workload)).filter((lines) => lines.length > 0);
  const elements: string[] = [];
  let top = MARGIN + LINE_HEIGHT;
  for (let first = 0; first < panels.length; first += 2) {
    const row = panels.slice(first, first + 2);
    for (const [column, lines] of row.entries()) {
      const x = MARGIN + column * PANEL_WIDTH;
      elements.push(
        ...lines.map((line, index) => `<g transform="translate(${x} ${top + index * LINE_HEIGHT})">${line}</g>`),
      );
    }
    top += (Math.max(...row.map((lines) => lines.length)) + 1) * LINE_HEIGHT;
  }
  const size = `width="${2 * PANEL_WIDTH + MARGIN}" height="${top - LINE_HEIGHT}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12" fill="#1f2328">
<title>Median rates by workload. Longer is faster.</title>
<rect width="100%" height="100%" fill="#fff"/>
${elements.join('\n')}
</svg>
`;
}
