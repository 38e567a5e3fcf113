// `locality` and `evict`: where a path's data is cached, and dropping it.
import type { EvictReply, LocalityReply, NodeBytes } from '../../management-api/replies.ts';
import { getFromAgent, LISTING_TIMEOUT_MS, targetPathOf, throwIfFailed } from '../agent-api.ts';
import { CommandError, EXIT } from '../exit.ts';
import { formatBytes, formatCount, formatShare } from '../format.ts';
import { locate } from '../locate.ts';
import { printJson, printLine, printTable } from '../output.ts';

export interface PathFlags {
  readonly mount?: string;
  readonly json?: boolean;
}

async function askAbout<Reply extends object>(
  method: 'GET' | 'POST',
  route: string,
  path: string,
  flags: PathFlags,
): Promise<Reply> {
  const mount = await locate(path, flags.mount);
  const query = { target_path: targetPathOf(mount.relativePath) };
  const reply = await getFromAgent<Reply>(mount, route, { method, query, timeoutMs: LISTING_TIMEOUT_MS });
  if (flags.json) printJson(reply);
  return reply;
}

function throwIfAnySilent(nodes: readonly NodeBytes[], consequence: string): void {
  const silent = nodes.filter((node) => node.problem !== undefined);
  if (silent[0] === undefined) return;
  const cause = `${formatCount(silent.length, 'node')} did not answer, so ${consequence}`;
  throw new CommandError(EXIT.FAILED, `${cause}. Run 'efc-cli doctor'. ${silent[0].address}: ${silent[0].problem}`);
}

function printLocality(path: string, { objects, total_bytes: total, cached_bytes, nodes, zones }: LocalityReply): void {
  const cached = `${formatBytes(cached_bytes)} of ${formatBytes(total)} cached (${formatShare(cached_bytes, total)})`;
  const cells = (bytes: number): string[] => [formatBytes(bytes), formatShare(bytes, total)];
  printLine(`${path}: ${cached}, ${formatCount(objects, 'file')}`);
  printTable([
    ...nodes.map(({ address, bytes, problem }) => ['  node', address, ...(problem ? ['no answer'] : cells(bytes))]),
    ...Object.entries(zones).map(([zone, bytes]) => ['  zone', zone, ...cells(bytes)]),
  ]);
}

export async function locality(path: string, flags: PathFlags): Promise<void> {
  const reply = await askAbout<LocalityReply>('GET', 'locality', path, flags);
  if (!flags.json) printLocality(path, reply);
  throwIfAnySilent(reply.nodes, 'the figures may be too low');
  throwIfFailed(reply);
}

export async function evict(path: string, flags: PathFlags): Promise<void> {
  const reply = await askAbout<EvictReply>('POST', 'cache/evict', path, flags);
  if (!flags.json) {
    const holders = formatCount(reply.nodes.filter((node) => node.bytes > 0).length, 'node');
    printLine(`${path}: evicted ${formatBytes(reply.evicted_bytes)} from ${holders}`);
  }
  throwIfAnySilent(reply.nodes, 'some of the data may still be cached');
  throwIfFailed(reply);
}
