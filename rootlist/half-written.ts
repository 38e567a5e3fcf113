import type { Member } from './member.ts';

export interface Reading {
  readonly text: string;
  readonly members: readonly Member[];
}

/**
 * Whether a file that parses was nevertheless cut inside its last line, as `3:10.0.0.3:179` is. A cut at a line's end
 * leaves no such trace: it looks like a node's removal.
 */
export function endsMidLine(next: Reading, good: Reading): boolean {
  const lastLine = next.text.slice(next.text.lastIndexOf('\n') + 1);
  if (!lastLine.trim() || lastLine.includes('#') || lastLine.trimEnd().endsWith('}')) return false;
  const lostItsTail = good.text
    .split('\n')
    .slice(0, -1)
    .some((line) => line.startsWith(lastLine) && /^\s*[^\s#]/.test(line.slice(lastLine.length)));
  const last = next.members.at(-1);
  if (lostItsTail || !last) return true;
  if (good.members.some(({ address }) => address === last.address)) return false;
  const port = String(last.port);
  const longer = (other: Member): boolean => other.port !== last.port && String(other.port).startsWith(port);
  return lastLine.endsWith(port) && (good.members.some(longer) || next.members.some(longer));
}
