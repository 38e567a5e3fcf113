/** Escapes every byte but `A-Za-z0-9-._~`. */
export function percentEncode(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function percentEncodePath(path: string): string {
  return percentEncode(path).replaceAll('%2F', '/');
}

/** A key with one character for each UTF-8 byte, so that `<` gives the service's order. */
export function toSortable(key: string): string {
  return /^[ -~]*$/.test(key) ? key : Buffer.from(key).toString('latin1');
}

export function fromSortable(sortable: string): string {
  return /^[ -~]*$/.test(sortable) ? sortable : Buffer.from(sortable, 'latin1').toString();
}

/** The first of `count` sorted strings that is not below `from`. */
export function lowerBound(count: number, at: (index: number) => string, from: string): number {
  let low = 0;
  for (let high = count; low < high; ) {
    const middle = (low + high) >>> 1;
    if (at(middle) < from) low = middle + 1;
    else high = middle;
  }
  return low;
}

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '\r': '&#13;' };

export function escapeXml(text: string): string {
  return text.replace(/[&<>\r]/g, (c) => ENTITIES[c] ?? c);
}

/** One element for each field that has a value. */
export function xmlElements(fields: Record<string, string | number | boolean | undefined>): string {
  let xml = '';
  for (const name in fields) {
    if (fields[name] === undefined) continue;
    xml += `<${name}>${escapeXml(String(fields[name]))}</${name}>`;
  }
  return xml;
}

export function xmlDocument(root: string, content: string): string {
  return `<?xml version="1.0" encoding="UTF-8"?>\n<${root}>${content}</${root}>`;
}
