// Prints the bytes of heap and array buffers that a tier's index holds for COUNT objects of SIZE bytes.
// The figure includes about 0.6 MB of code that is compiled on the way, so a small COUNT overstates it.
import { randomBytes, randomInt } from 'node:crypto';
import type { CacheKey } from '../agent/cache/cached-file.ts';
import { TierIndex } from '../agent/cache/tier-index.ts';
import { versionId } from '../agent/object-version.ts';
import { KiB, MiB } from '../agent/units.ts';
import { BufferPool } from '../agent/workers/buffer-pool.ts';
import { CHECKSUM_SIZE } from '../agent/workers/checksums.ts';

/** Keeps a run within the default heap and a few minutes. */
const MAX_BLOCKS = 5_000_000;

const [count = 0, size = 0, churn = 0] = process.argv.slice(2).map(Number);
/** The default block and page sizes. */
const geometry = new BufferPool(MiB, MiB, 16 * KiB);
const blocks = Math.ceil(size / geometry.blockSize);
const areCounts = [count - 1, size - 1, churn].every((value) => Number.isSafeInteger(value) && value >= 0);
if (!globalThis.gc || !areCounts || (count + churn) * blocks > MAX_BLOCKS) {
  console.error(`Usage: node --expose-gc bench/index-memory.ts COUNT SIZE [CHURN], up to ${MAX_BLOCKS} blocks in all.`);
  console.error('CHURN more objects are stored, and as many are then removed at random.');
  process.exit(2);
}

function heldBytes(): number {
  // The second collection waits for the array buffers that the first one found dead.
  globalThis.gc?.();
  globalThis.gc?.();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

function keyOf(number: number): CacheKey {
  return { id: versionId('bucket', { key: `key-${number}`, etag: 'etag', size }), size };
}

function store(index: TierIndex, key: CacheKey): void {
  for (let at = 0; at < blocks; at++) {
    const pages = Math.ceil(geometry.blockLength(size, at) / geometry.pageSize);
    const block = index.reserve(key, at, randomBytes(pages * CHECKSUM_SIZE).toString('latin1'), true);
    if (!block) throw new Error(`${key.id} is there already`);
    index.markWritten(block);
    block.file.onDisk = true;
    block.file.trustedAt = performance.timeOrigin + performance.now();
  }
}

function fill(index: TierIndex): void {
  const shuffled: number[] = [];
  for (let number = 0; number < count + churn; number++) {
    store(index, keyOf(number));
    const place = randomInt(number + 1);
    shuffled.push(shuffled[place] ?? number);
    shuffled[place] = number;
  }
  for (const [at, number] of shuffled.entries()) {
    for (const block of index.file(keyOf(number))?.blocks() ?? []) {
      if (at < churn) index.remove(block);
      else index.touch(block, true);
    }
  }
}

const before = heldBytes();
const index = new TierIndex(geometry);
fill(index);
const bytes = heldBytes() - before;
// Also keeps the index alive until it has been measured.
if (index.fileCount !== count) throw new Error(`The index holds ${index.fileCount} objects, not ${count}`);
console.log(String(bytes));
