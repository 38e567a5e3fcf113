import type { FileHandle } from 'node:fs/promises';
import type { CachedFile } from './cached-file.ts';
import { punchHole } from './syscalls.ts';
import type { TierParts } from './tier-parts.ts';

/** What `st_blocks` counts in. */
const SECTOR = 512;

/** Frees what a killed process had fetched in place and not yet recorded. No capacity would count it. */
export async function freeUnrecordedSpace(parts: TierParts): Promise<void> {
  const { files, guard, index } = parts;
  for (const file of index.partialFiles()) {
    await files
      .inTurn(file.id, async () => {
        if (file.written > 0) await guard.run(() => files.use(file, (handle) => punchGaps(parts, file, handle)));
      })
      // A file that is missing is left for its first read to find.
      .catch(() => undefined);
  }
}

async function punchGaps({ buffers, index }: TierParts, file: CachedFile, handle: FileHandle): Promise<void> {
  const allocated = (await handle.stat()).blocks * SECTOR;
  const blocks = file.blocks();
  if (allocated <= blocks.reduce((sum, block) => sum + (block.written ? index.costOf(file, block.index) : 0), 0))
    return;
  const { blockSize } = buffers;
  let from = 0;
  for (const next of [...blocks.map((block) => block.index), Math.ceil(file.size / blockSize)]) {
    if (next > from) await punchHole(handle.fd, from * blockSize, (next - from) * blockSize);
    from = next + 1;
  }
}
