import { writeSync } from 'node:fs';
import { OUT_HEADER_SIZE, writeU64 } from './protocol.ts';

const NOTIFY_PRUNE = 9;
const IDS_AT = OUT_HEADER_SIZE + 16;

/** The protocol revision, that of Linux 6.18, from which the kernel takes `prune`. */
export const PRUNE_MINOR = 45;

/**
 * Asks the kernel to forget those of the nodes that nothing is using.
 *
 * This is the only notification sent, because it never waits for a request. Invalidating a name or a page does, beyond
 * the reach of signals: a process killed there could not exit until its successor answered, and so would get none.
 */
export function prune(fuseFd: number, nodeIds: readonly number[]): void {
  const message = Buffer.alloc(IDS_AT + 8 * nodeIds.length);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt32LE(NOTIFY_PRUNE, 4);
  message.writeUInt32LE(nodeIds.length, OUT_HEADER_SIZE);
  for (const [index, id] of nodeIds.entries()) writeU64(message, IDS_AT + 8 * index, id);
  writeSync(fuseFd, message);
}
