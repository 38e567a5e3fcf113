import { close, closeSync, fstat, fstatSync, open, openSync, write, writeSync } from 'node:fs';
import { promisify } from 'node:util';
import type { JobContext } from '../workers/job.ts';
import type { Span } from '../workers/transfer.ts';
import { CREATE_FLAGS, FILE_MODE } from './file-flags.ts';
import { withLease } from './lease.ts';
import { watchWriteBack } from './write-back.ts';

/** A file's path, and where all its bytes lie in shared memory. */
export interface NewFile extends Span {
  readonly path: string;
}

export interface Created {
  /** Its change time, if nobody else can have had a hand in it. */
  readonly trustedAt: number | undefined;
}

/** A tmpfs cannot hang, and each trip to an I/O thread costs more than the call. */
const AT_ONCE = { open: openSync, write: writeSync, stat: fstatSync, close: closeSync };
const writeOffThread = promisify(write);
const OFF_THREAD = {
  open: promisify(open),
  write: async (fd: number, bytes: Buffer): Promise<number> => (await writeOffThread(fd, bytes)).bytesWritten,
  stat: promisify(fstat),
  close: promisify(close),
};

async function create(calls: typeof AT_ONCE | typeof OFF_THREAD, path: string, bytes: Buffer): Promise<Created> {
  const fd = await calls.open(path, CREATE_FLAGS, FILE_MODE);
  try {
    watchWriteBack(fd);
    return await withLease(fd, async (isAlone) => {
      if ((await calls.write(fd, bytes)) < bytes.length) throw new Error('short write');
      const { ctimeMs } = await calls.stat(fd);
      return { trustedAt: isAlone() ? ctimeMs : undefined };
    });
  } finally {
    await calls.close(fd);
  }
}

/** A worker's job. Gives `undefined` for a file that failed, of which a part may be left. */
export function createFiles(
  { files, onTmpfs }: { readonly files: readonly NewFile[]; readonly onTmpfs: boolean },
  { memory }: JobContext,
): Promise<(Created | undefined)[]> {
  const calls = onTmpfs ? AT_ONCE : OFF_THREAD;
  return Promise.all(
    files.map(({ path, at, length }) => create(calls, path, memory.subarray(at, at + length)).catch(() => undefined)),
  );
}
