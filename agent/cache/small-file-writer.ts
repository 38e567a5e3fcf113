import { setImmediate } from 'node:timers/promises';
import { job } from '../workers/job.ts';
import type { Span } from '../workers/transfer.ts';
import type { CachedFile } from './cached-file.ts';
import type { Created, createFiles, NewFile } from './create-files.ts';
import type { TierParts } from './tier-parts.ts';

const CREATE_FILES = job<typeof createFiles>(import.meta.url, './create-files', 'createFiles');

interface Batch {
  readonly files: NewFile[];
  readonly results: Promise<(Created | undefined)[]>;
}

/** Has a worker create files of one block, several a message. The main thread would make three trips for each. */
export class SmallFileWriter {
  readonly #parts: TierParts;
  #batch: Batch | undefined;

  constructor(parts: TierParts) {
    this.#parts = parts;
  }

  /** Only in the turn of a file that is not on disk. `false` says nothing of the cause: write it the usual way. */
  async create(file: CachedFile, bytes: Span): Promise<boolean> {
    if (!this.#batch) {
      const files: NewFile[] = [];
      this.#batch = { files, results: this.#sendSoon(files) };
    }
    const { files, results } = this.#batch;
    const place = files.push({ path: this.#parts.files.pathOf(file.id), ...bytes }) - 1;
    const created = (await results)[place];
    if (!created) return false;
    file.onDisk = true;
    file.trustedAt = created.trustedAt;
    return true;
  }

  async #sendSoon(files: readonly NewFile[]): Batch['results'] {
    const { onTmpfs, workers } = this.#parts;
    await setImmediate();
    this.#batch = undefined;
    return workers.pickStarted().run(CREATE_FILES, { files, onTmpfs });
  }
}
