// A process that reads one file and checks every byte. It stands apart so that a read that hangs hangs only it.
import { once } from 'node:events';
import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../agent/errors.ts';
import { MiB } from '../../agent/units.ts';
import { matchesSeed } from '../../demo/seeded-bytes.ts';
import { seededRandom, shuffled } from './random.ts';
import type { ReadPlan, ReadReport } from './reader.ts';

/** Far longer than a read takes from a healthy peer or the bucket, even on a loaded machine. */
const DELAY_MS = 1000;
/** Enough to see what went wrong. */
const MAX_ERRORS = 10;

const plan: ReadPlan = JSON.parse(process.argv[2] ?? '');
const report: ReadReport = { bytes: 0, longestMs: 0, delays: [], errors: [], startedAt: Date.now(), endedAt: 0 };
const underWay = new Set<{ since: number }>();
let stopping = false;

function finish(): void {
  for (const { since } of underWay) report.longestMs = Math.max(report.longestMs, performance.now() - since);
  report.endedAt = Date.now();
  process.send?.(report, () => process.kill(process.pid, 'SIGKILL'));
}

async function timed(what: string, action: () => Promise<void>): Promise<void> {
  const entry = { since: performance.now() };
  underWay.add(entry);
  await action().catch((error) => {
    if (report.errors.length < MAX_ERRORS) report.errors.push(`${plan.path}, ${what}: ${messageOf(error)}`);
  });
  underWay.delete(entry);
  const ms = performance.now() - entry.since;
  report.longestMs = Math.max(report.longestMs, ms);
  if (ms > DELAY_MS) report.delays.push({ startedAt: Date.now() - ms, ms });
}

async function readBlock(file: FileHandle, buffer: Buffer, offset: number): Promise<void> {
  const { bytesRead } = await file.read(buffer, 0, buffer.length, offset);
  if (bytesRead !== Math.min(buffer.length, plan.size - offset)) throw new Error(`only ${bytesRead} bytes`);
  if (!matchesSeed(buffer.subarray(0, bytesRead), plan.seed, offset)) throw new Error('WRONG BYTES');
  report.bytes += bytesRead;
}

async function readPass(offsets: readonly number[], buffer: Buffer): Promise<void> {
  let opened: FileHandle | undefined;
  await timed('open', async () => {
    // O_DIRECT, or the kernel would answer every pass but the first.
    opened = await open(plan.path, constants.O_RDONLY | constants.O_DIRECT);
  });
  await using file = opened;
  for (const offset of offsets) {
    if (stopping || !file) return;
    const pause = plan.rate && sleep((1000 * MiB) / plan.rate);
    await timed(`offset ${offset}`, () => readBlock(file, buffer, offset));
    await pause;
  }
}

async function readStream(order: ReadPlan['streams'][number], index: number): Promise<void> {
  const random = seededRandom(`${plan.orderSeed}:${index}`);
  const all = Array.from({ length: Math.ceil(plan.size / MiB) }, (_, block) => block * MiB);
  const start = order === 'rotated' ? Math.floor(random() * all.length) : 0;
  const buffer = Buffer.allocUnsafe(MiB);
  do {
    await readPass(order === 'random' ? shuffled(all, random) : [...all.slice(start), ...all.slice(0, start)], buffer);
  } while (plan.repeats && !stopping && report.errors.length < MAX_ERRORS);
}

process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
if (plan.waitsToStart) {
  process.send?.('ready');
  await once(process, 'message');
  report.startedAt = Date.now();
}
process.once('message', (graceMs: number) => {
  stopping = true;
  setTimeout(finish, graceMs);
});
await Promise.all(plan.streams.map(readStream));
finish();
