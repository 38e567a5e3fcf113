import type { FileHandle } from 'node:fs/promises';
import type { CachedFile } from './cached-file.ts';
import type { DataFiles } from './data-files.ts';
import { withLease } from './lease.ts';
import { isWriteBackWatched, watchWriteBack } from './write-back.ts';

/**
 * Adds to a file in its turn, and carries its trust over to the new change time if nobody else has changed it. Only a
 * lease can tell that for the time of the change itself.
 */
export function changeInTrust<T>(
  files: DataFiles,
  file: CachedFile,
  isLarge: boolean,
  change: (handle: FileHandle) => Promise<T>,
): Promise<T> {
  return files.use(file, (handle) =>
    withLease(handle.fd, async (isAlone) => {
      const isFirst = file.written === 0;
      const mayBeRight = file.trustedAt !== undefined && (file.isSettled || isWriteBackWatched(handle.fd));
      const trusted = isFirst || (mayBeRight && file.trustedAt === (await files.changeTime(handle)));
      file.trustedAt = undefined;
      file.isSettled = false;
      watchWriteBack(handle.fd);
      // XFS sets extra space aside for a file that grows by writes, and a mapping cannot make one grow.
      if (isFirst && isLarge) await handle.truncate(file.size);
      const result = await change(handle);
      const changedAt = trusted ? await files.changeTime(handle) : undefined;
      if (isAlone()) file.trustedAt = changedAt;
      return result;
    }),
  );
}
