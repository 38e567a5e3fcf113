// Runs in the browser. The project is compiled without the DOM's types, so the little that is used is declared here.

export interface PageElement {
  setAttribute(name: string, value: string): void;
  append(...children: Child[]): void;
  replaceChildren(...children: Child[]): void;
}
export type Child = PageElement | string;

declare const document: {
  createElement(tag: string): PageElement;
  createElementNS(namespace: string, tag: string): PageElement;
  getElementById(id: string): PageElement;
};

/** Strings become text nodes and are never parsed, so a key that looks like markup stays text. */
export function element(tag: string, attributes: Record<string, string | number>, ...children: Child[]): PageElement {
  const made = tag.startsWith('svg:')
    ? document.createElementNS('http://www.w3.org/2000/svg', tag.slice('svg:'.length))
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

export function show(id: string, ...children: Child[]): void {
  document.getElementById(id).replaceChildren(...children);
}

export function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const amount = bytes / 1024 ** power;
  return `${Number(amount.toFixed(amount < 100 && power > 0 ? 1 : 0))} ${units[power]}`;
}

export function badge(state: string): PageElement {
  return element('span', { class: `badge ${state}` }, state);
}

export function meter(part: number, whole: number, label: string): PageElement {
  const bar = element('progress', { value: part, max: whole || 1, 'aria-label': label });
  return element('div', { class: 'meter' }, bar, element('span', {}, `${formatBytes(part)} of ${formatBytes(whole)}`));
}

export function note(text: string | undefined, kind = 'problem'): Child {
  return text ? element('div', { class: kind }, text) : '';
}

export function table(headings: string[], rows: Child[][], whenEmpty: string): PageElement {
  if (rows.length === 0) return element('p', { class: 'faint' }, whenEmpty);
  const row = (tag: string, cells: Child[]): PageElement =>
    element('tr', {}, ...cells.map((cell) => element(tag, {}, cell)));
  const body = element('tbody', {}, ...rows.map((cells) => row('td', cells)));
  return element('table', {}, element('thead', {}, row('th', headings)), body);
}
