import { lstatSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { Cache } from '../../agent/cache/cache.ts';
import { versionId } from '../../agent/object-version.ts';
import { BufferPool } from '../../agent/workers/buffer-pool.ts';
import { writeChecksums } from '../../agent/workers/checksums.ts';
import { WorkerPool } from '../../agent/workers/pool.ts';
import { seededBytes } from '../support/index.ts';

export const BLOCK = 65536;
const PAGE = 4096;

export function poolsOf(blockSize, slots) {
  const buffers = new BufferPool(slots * blockSize, blockSize, PAGE);
  return { buffers, workers: new WorkerPool(buffers.shared, 1) };
}

const usualPools = poolsOf(BLOCK, 64);
export const { workers } = usualPools;

export function objectOf(seed, size) {
  return { seed, size, id: versionId('bucket', { key: `key-${seed}`, etag: 'etag', size }) };
}

/** The status of a mount's first tier. */
export const tierOf = async (node) => (await node.get('/v1/status')).tiers[0];

export function dataFiles(dir) {
  const data = join(dir, 'efc-cache-v1', 'data');
  return readdirSync(data).map((name) => join(data, name));
}

/** What the data files really take up. */
export function allocatedBytes(dir) {
  return dataFiles(dir).reduce((sum, path) => sum + (lstatSync(path, { throwIfNoEntry: false })?.blocks ?? 0) * 512, 0);
}

export function isLeased(path) {
  const { ino, dev } = statSync(path);
  const minor = ((dev & 0xff) | ((dev >> 12) & 0xfff00)).toString(16).padStart(2, '0');
  return new RegExp(`LEASE +ACTIVE +WRITE \\d+ 00:${minor}:${ino} `).test(readFileSync('/proc/locks', 'utf8'));
}

/** The real cache on real directories, with seeded blocks in place of a bucket. */
export async function openCache(layout, { buffers, workers } = usualPools) {
  const cache = new Cache(buffers, workers, pino({ level: 'silent' }));
  const arrange = (changes) =>
    cache.arrange({
      memoryPath: '',
      memoryBytes: 0,
      diskPaths: [],
      diskBytes: 0,
      keepSeconds: 0,
      ...layout,
      ...changes,
    });
  await arrange({});
  const bytesOf = (key, index) =>
    seededBytes(key.seed, buffers.blockLength(key.size, index), index * buffers.blockSize);
  async function storeRun(key, indexes, { own = true, mayEvict = true, after, beforeFetch } = {}) {
    const blocks = indexes.map((index) => ({ index, slot: buffers.take() }));
    if (beforeFetch) await beforeFetch(blocks);
    for (const { index, slot } of blocks) {
      const length = bytesOf(key, index).copy(buffers.memory, slot.at);
      writeChecksums(buffers.memory, { at: slot.at, length }, PAGE, slot.checksumsAt);
    }
    await cache.store({ key, blocks, own, mayEvict, after });
    for (const { slot } of blocks) buffers.release(slot);
  }
  return {
    cache,
    arrange,
    bytesOf,
    storeRun,
    async store(key, index, options) {
      await storeRun(key, [index], options);
      return cache.find(key, index) !== undefined;
    },
    /** The bytes, or `undefined` if no tier has them. */
    async read(key, index, from = 0, to = bytesOf(key, index).length) {
      const tier = cache.find(key, index);
      if (!tier) return undefined;
      const slot = buffers.take();
      const good = await cache.read(tier, key, [{ index, from, to, slot }]);
      const bytes = good ? Buffer.from(buffers.memory.subarray(slot.at + from, slot.at + to)) : undefined;
      buffers.release(slot);
      return bytes;
    },
  };
}
