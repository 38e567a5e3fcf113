import { LRUCache } from 'lru-cache';
import { MiB } from '../units.ts';
import type { Stream } from './stream.ts';

/** A jump this far past a stream's read-ahead may be to the next chunk of a file that threads read in turns. */
const NEAR_BYTES = 16 * MiB;
const PROOF_STRAYS = 2;
/** Halved at each doubt, so sampling outlasts one of them, but not two. */
const MAX_STRAYS = 2 * PROOF_STRAYS;
/** The weight of the latest run in the usual length. */
const LATEST_SHARE = 1 / 4;
/** More than the loaders on a node have. The system may give an ended thread's number to another. */
const REMEMBERED_THREADS = { max: 1024, ttl: 60_000 };

/** The evidence that runs are left for random places, with what was read ahead of each unused. */
class Strays {
  #count = 0;
  #usualBytes = 0;

  /** How long the samples tend to be. `undefined` while there is no proof of any. */
  get sampleBytes(): number | undefined {
    return this.#count >= PROOF_STRAYS ? this.#usualBytes : undefined;
  }

  add(): void {
    this.#count = Math.min(MAX_STRAYS, this.#count + 1);
  }

  doubt(): void {
    this.#count >>= 1;
  }

  measure({ bytes }: Stream): void {
    this.#usualBytes += (bytes - this.#usualBytes) * (this.#count < PROOF_STRAYS ? 1 : LATEST_SHARE);
  }
}

/** Recognizes threads that take runs from random places in one file. */
export class SamplingInFile {
  readonly #strays = new Strays();

  /** Notes a jump from one of `streams`, the latest last. If it is to a sample, returns how long those tend to be. */
  follow(streams: readonly Stream[], offset: number, threadId: number): number | undefined {
    const left = threadId === 0 ? undefined : streams.findLast((stream) => stream.threadId === threadId);
    if (streams.some((stream) => stream.threadId !== 0 && isNear(stream, offset))) this.#strays.doubt();
    else if (left && left.bytes > left.proofBytes) this.#strays.add();
    if (left) {
      left.threadId = 0;
      this.#strays.measure(left);
    }
    return this.#strays.sampleBytes;
  }
}

/** A stream that has proved itself, and the file that it is in. */
interface Run {
  readonly stream: Stream;
  readonly file: { readonly fileSize: number };
}

/** Recognizes threads that take each run from the middle of another file. No one file sees enough of those. */
export class SamplingAcrossFiles {
  readonly #threads = new LRUCache<number, { readonly latest: Run; readonly strays: Strays }>(REMEMBERED_THREADS);

  /** If the thread is sampling, how long its next run is likely to be. */
  sampleBytesOf(threadId: number): number | undefined {
    return this.#threads.get(threadId)?.strays.sampleBytes;
  }

  noteRun(run: Run, threadId: number): void {
    if (threadId === 0) return;
    const { latest, strays = new Strays() } = this.#threads.get(threadId) ?? {};
    if (latest) {
      const { stream, file } = latest;
      if (file !== run.file && stream.start > 0 && stream.end < file.fileSize) strays.add();
      else strays.doubt();
      strays.measure(stream);
    }
    this.#threads.set(threadId, { latest: run, strays });
  }
}

function isNear({ start, end, ahead }: Stream, offset: number): boolean {
  return offset >= start && offset <= Math.max(end, ahead) + NEAR_BYTES;
}
