// Runs in the browser.
import type { StatusReply } from '../replies.ts';
import { element, formatBytes, type PageElement, show } from './dom.ts';

/** Bytes a second from each source, over one poll. */
export type Rates = Record<keyof StatusReply['reads'], number>;

/** Stacked bars, one a second, the newest on the right. Drops from `history` what no longer fits. */
export function showChart(history: Rates[]): void {
  const [seconds, left, step, top, height] = [60, 84, 17, 10, 170];
  const sources = ['bucket', 'peer', 'disk', 'memory', 'passthrough'] as const;
  history.splice(0, history.length - seconds);
  const peak = Math.max(1024, ...history.map((rates) => sources.reduce((sum, source) => sum + rates[source], 0)));
  const ceiling = 2 ** Math.ceil(Math.log2(peak));
  const right = left + seconds * step;
  const label = (x: number, y: number, anchor: string, text: string): PageElement =>
    element('svg:text', { x, y, 'text-anchor': anchor }, text);

  const axes = [0, 0.25, 0.5, 0.75, 1].flatMap((share) => {
    const y = top + height * (1 - share);
    const line = element('svg:line', { x1: left, x2: right, y1: y, y2: y });
    return [line, label(left - 10, y + 4, 'end', `${formatBytes(ceiling * share)}/s`)];
  });
  axes.push(label(left, top + height + 18, 'start', 'a minute ago'), label(right, top + height + 18, 'end', 'now'));

  const bars = history.flatMap((rates, index) => {
    const x = right - (history.length - index) * step;
    let y = top + height;
    return sources
      .filter((source) => rates[source] > 0)
      .map((source) => {
        const size = (rates[source] / ceiling) * height;
        y -= size;
        return element('svg:rect', { class: source, x, y, width: step - 3, height: size });
      });
  });
  const viewBox = `0 0 ${right} ${top + height + 24}`;
  show('chart', element('svg:svg', { viewBox, role: 'img', 'aria-label': 'Reads by source' }, ...axes, ...bars));

  const entries = sources.toReversed().map((source) => {
    const rate = element('b', {}, `${formatBytes(history.at(-1)?.[source] ?? 0)}/s`);
    return element('span', { class: source }, `${source} `, rate);
  });
  show('legend', ...entries);
}
