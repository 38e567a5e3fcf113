import { readFile, rename, writeFile } from 'node:fs/promises';
import * as v from 'valibot';
import { parseMessage } from './messages.ts';

const LastPlace = v.object({
  version: v.literal(1),
  /** The options that it came from. */
  path: v.string(),
  port: v.number(),
  self: v.optional(v.object({ address: v.string(), ip: v.string() })),
  rootlist: v.string(),
});

/**
 * This node's place in the cluster, kept for the serving process that follows a crash. By then the rootlist may be
 * broken or may no longer name this node, and the mount must go on all the same.
 */
export type LastPlace = v.InferOutput<typeof LastPlace>;

export async function loadLastPlace(stateDir: string): Promise<LastPlace | undefined> {
  return parseMessage(LastPlace, await readFile(`${stateDir}/cluster.json`, 'utf8').catch(() => ''));
}

export async function saveLastPlace(stateDir: string, place: Omit<LastPlace, 'version'>): Promise<void> {
  await writeFile(`${stateDir}/cluster.json.new`, JSON.stringify({ version: 1, ...place }));
  await rename(`${stateDir}/cluster.json.new`, `${stateDir}/cluster.json`);
}
