import { makeObject, type SeededContent } from '../demo/bucket/objects.ts';
import { rangeMatches } from '../demo/files.ts';
import { runOrThrow } from '../demo/run.ts';
import type { Reading } from './workloads.ts';

/** Long enough for a steady rate from the slowest system, and short enough for a whole run to take minutes. */
export const TIME_LIMIT_SECONDS = 2;
/** For a read that must finish. */
export const NO_TIME_LIMIT = 100;
/** Tens of thousands of reads on the slowest system. */
const RANDOM_SECONDS = 1;

export interface CheckableReading extends Reading {
  readonly ranges: [number, number][];
  readonly names: string[];
  /** How many of the shuffled files were read, with none left out. */
  readonly reached: number;
}

type LargeFileReader = 'dd' | 'quarters' | 'whole' | 'tensors' | 'checkpoint' | 'skim' | 'records';
type DataSetReader = 'epochs' | 'manifest' | 'in_order' | 'past_page_cache' | 'cluster_epoch';
export type Reader = LargeFileReader | DataSetReader | 'walk' | 'long_listing';

/** Runs one of readers.py's readers. Each fills in the fields that apply to it. */
export async function read(
  reader: Reader,
  path: string,
  limit: number,
  ...args: (string | number)[]
): Promise<CheckableReading> {
  const words = [`${import.meta.dirname}/readers.py`, reader, path, limit, ...args].map(String);
  return JSON.parse(await runOrThrow('python3', words));
}

/** Never reads a page twice, so the kernel's copy of an earlier read cannot answer. */
export async function readAtRandom(path: string): Promise<Reading> {
  const job = `--name=random --readonly --rw=randread --bs=4k --ioengine=psync --invalidate=0 --gtod_reduce=1`;
  const args = [...job.split(' '), `--runtime=${RANDOM_SECONDS}`, `--filename=${path}`, '--output-format=json'];
  const { runtime, io_bytes, total_ios } = JSON.parse(await runOrThrow('fio', args)).jobs[0].read;
  return { seconds: runtime / 1000, bytes: io_bytes, count: total_ios };
}

/** Reads the ranges again, and fails unless they are right. */
export async function verify(path: string, content: SeededContent, ranges?: [number, number][]): Promise<void> {
  const object = makeObject(content);
  for (const [start, end] of ranges ?? [[0, object.size] as const]) {
    if (!(await rangeMatches(path, object, start, end))) throw new Error(`${path} has wrong bytes in ${start}-${end}`);
  }
}
