import { messageOf } from '../agent/errors.ts';
import { parseEntry, refuse } from './entry.ts';
import { describePlace, type Member } from './member.ts';

/** Finding a stripe's owner visits every member: at this size it still takes only tens of microseconds. */
export const MAX_MEMBERS: number = 10_000;

interface Entry {
  /** How a message points at it. */
  readonly where: string;
  readonly text: string;
  readonly impliedId?: string;
}

function withoutComment(line: string): string {
  return (line.split(/#|(?<!\S)\/\//, 1)[0] ?? '').trim();
}

function* lineEntries(lines: readonly string[]): Generator<Entry> {
  for (const [index, line] of lines.entries()) {
    const text = withoutComment(line);
    if (text) yield { where: `line ${index + 1}`, text };
  }
}

function* jsonEntries(lines: readonly string[]): Generator<Entry> {
  const cure = 'Write {"containerendpoints":["IP:PORT"]}.';
  // Templates and people leave comment lines and a comma after the last item.
  const text = lines
    .map((line) => (withoutComment(line) ? line.trim() : ''))
    .join('\n')
    .replace(/,(?=\s*[\]}])/g, '');
  let document: object;
  try {
    document = JSON.parse(text);
  } catch (error) {
    // V8's own message may quote the file, which could be a credential file named by mistake.
    const position = /at position (\d+)/.exec(messageOf(error))?.[1];
    const line = text
      .trimEnd()
      .slice(0, Number(position ?? text.length))
      .split('\n').length;
    refuse(`${position ? 'line' : 'at or before line'} ${line}: the JSON is broken or incomplete. ${cure}`);
  }
  const endpoints = Object.entries(document).find(([key]) => key.trim().toLowerCase() === 'containerendpoints')?.[1];
  if (!Array.isArray(endpoints)) refuse(`line 1: the JSON has no list named containerendpoints. ${cure}`);
  for (const [index, endpoint] of endpoints.entries()) {
    const where = `endpoint ${index + 1}`;
    if (typeof endpoint !== 'string') refuse(`${where}: it is not a string. ${cure}`);
    yield { where, text: endpoint, impliedId: String(index + 1) };
  }
}

function parseAt({ where, text, impliedId }: Entry): Member {
  try {
    return parseEntry(text, impliedId);
  } catch (error) {
    refuse(`${where}: ${messageOf(error)}`);
  }
}

/** Parses either form of rootlist from decoded text. An error's message starts with the line at fault. */
export function parseRootlist(text: string): Member[] {
  const lines = text.split('\n');
  const isJson = lines.find(withoutComment)?.trimStart().startsWith('{');
  const byAddress = new Map<string, { member: Member; where: string }>();
  const whereById = new Map<string, string>();
  let count = 0;
  for (const entry of isJson ? jsonEntries(lines) : lineEntries(lines)) {
    const { where } = entry;
    if (++count > MAX_MEMBERS) refuse(`${where}: a rootlist holds at most ${MAX_MEMBERS} entries. Split the cluster.`);
    const member = parseAt(entry);
    const twin = byAddress.get(member.address);
    if (twin) {
      // An entry that is only repeated, as by a script that appends, can mean just one thing.
      const repeated = (isJson || twin.member.id === member.id) && describePlace(twin.member) === describePlace(member);
      if (repeated) continue;
      refuse(`${where}: ${member.address} is already at ${twin.where}. List each node once.`);
    }
    const namesake = whereById.get(member.id);
    if (namesake) refuse(`${where}: the ID ${member.id} is already at ${namesake}. Give each node its own.`);
    byAddress.set(member.address, { member, where });
    whereById.set(member.id, where);
  }
  if (count === 0) refuse('line 1: the list is empty. Write one ID:IP:PORT a line, as in 1:10.0.0.1:17980.');
  return Array.from(byAddress.values(), ({ member }) => member);
}
