/** Text has one character a byte, as the document had. */
export interface XmlElement {
  readonly name: string;
  text: string;
  readonly children: XmlElement[];
}

const NAMED_ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };
const ENTITY = /&(?:(amp|lt|gt|quot|apos)|#(\d{1,7}|x[\da-fA-F]{1,6}));/g;
const SECTIONS = [
  ['<![CDATA[', ']]>'],
  ['<!--', '-->'],
  ['<?', '?>'],
] as const;

function entityBytes(entity: string, name: string | undefined, number: string | undefined): string {
  if (name) return NAMED_ENTITIES[name] ?? entity;
  const point = Number(`0${number}`);
  return point > 0x10ffff ? entity : Buffer.from(String.fromCodePoint(point)).toString('latin1');
}

/**
 * The root of a whole, well-nested document, or `undefined`. Attributes are ignored and a DOCTYPE is refused.
 * General parsers are too slow for listings, and reject the control characters that keys may hold.
 */
export function parseXml(source: string): XmlElement | undefined {
  const document: XmlElement = { name: '', text: '', children: [] };
  const parents: XmlElement[] = [];
  let current = document;
  for (let at = 0, open = source.indexOf('<'); open !== -1; open = source.indexOf('<', at)) {
    if (open > at) {
      const text = source.slice(at, open);
      current.text += text.includes('&') ? text.replace(ENTITY, entityBytes) : text;
    }
    const mark = source[open + 1];
    if (mark === '!' || mark === '?') {
      const section = SECTIONS.find(([start]) => source.startsWith(start, open));
      const end = section ? source.indexOf(section[1], open + section[0].length) : -1;
      if (!section || end === -1) return undefined;
      if (section === SECTIONS[0]) current.text += source.slice(open + section[0].length, end);
      at = end + section[1].length;
      continue;
    }
    const close = source.indexOf('>', open);
    if (close === -1) return undefined;
    at = close + 1;
    if (mark === '/') {
      const parent = parents.pop();
      if (!parent || source.slice(open + 2, close).trimEnd() !== current.name) return undefined;
      current = parent;
      continue;
    }
    let nameEnd = open + 1;
    while (nameEnd < close && source.charCodeAt(nameEnd) > 0x20 && source[nameEnd] !== '/') nameEnd++;
    const element: XmlElement = { name: source.slice(open + 1, nameEnd), text: '', children: [] };
    current.children.push(element);
    if (source[close - 1] === '/') continue;
    parents.push(current);
    current = element;
  }
  return current === document && document.children.length === 1 ? document.children[0] : undefined;
}

export function childText(element: XmlElement | undefined, name: string): string | undefined {
  return element?.children.find((child) => child.name === name)?.text;
}
