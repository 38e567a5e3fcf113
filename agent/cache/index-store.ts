import { Level } from 'level';
import { CHECKSUM_SIZE } from '../workers/checksums.ts';
import type { CachedBlock } from './cached-file.ts';
import { ID_LENGTH } from './record-table.ts';
import type { Geometry, TierIndex } from './tier-index.ts';

/** Sorts before every block's key, which is `ID.INDEX`. */
const GEOMETRY_KEY = '!geometry';
const BLOCK_KEY = /^[\w-]{22}\.\d{1,10}$/;
/** A record is the object's size (6 bytes), the write time in seconds (5), the own flag (1), then the checksums. */
const TIME_AT = 6;
const OWN_AT = 11;
const CHECKSUMS_AT = 12;
/** Few enough that their buffers die in the young generation. With 5,000, a load takes half as long again. */
const LOAD_BATCH = 1000;

type Change = { type: 'put'; key: string; value: Buffer } | { type: 'del'; key: string };

function keyOf(block: CachedBlock): string {
  return `${block.file.id}.${block.index}`;
}

/** A tier's index on disk. Opening it takes the directory's lock. */
export class IndexStore {
  readonly #db: Level<string, Buffer>;
  #changes: Change[] = [];
  #nextBatch: Promise<void> | undefined;
  #lastBatch: Promise<unknown> = Promise.resolve();

  private constructor(db: Level<string, Buffer>) {
    this.#db = db;
  }

  static async open(path: string): Promise<IndexStore> {
    // It is read once, in order, so it needs few buffers and descriptors. Checksums do not compress.
    const tuning = { writeBufferSize: 1 << 19, cacheSize: 1 << 16, maxOpenFiles: 74, compression: false };
    const db = new Level<string, Buffer>(path, { valueEncoding: 'buffer', ...tuning });
    await db.open();
    return new IndexStore(db);
  }

  /** Empties an index that was written with other block or page sizes. Returns whether it did. */
  async adoptGeometry(blockSize: number, pageSize: number): Promise<boolean> {
    const wanted = Buffer.from(JSON.stringify({ blockSize, pageSize }));
    const found = await this.#db.get(GEOMETRY_KEY);
    if (found?.equals(wanted)) return false;
    await this.#db.clear();
    await this.#db.put(GEOMETRY_KEY, wanted);
    return found !== undefined;
  }

  /** Adds the stored blocks to `index`, oldest first, and deletes records that make no sense. */
  async load(index: TierIndex, geometry: Geometry): Promise<void> {
    const options = { gt: GEOMETRY_KEY, highWaterMarkBytes: 1 << 20 };
    await using records = this.#db.iterator(options);
    let next = records.nextv(LOAD_BATCH);
    for (let batch = await next; batch.length > 0; batch = await next) {
      // LevelDB's thread reads on meanwhile.
      next = records.nextv(LOAD_BATCH);
      for (const [key, value] of batch) {
        if (!restore(index, geometry, key, value)) this.#changes.push({ type: 'del', key });
      }
    }
    index.endRestoring();
  }

  put(blocks: readonly CachedBlock[]): Promise<void> {
    const second = Math.floor(Date.now() / 1000);
    for (const block of blocks) this.#changes.push({ type: 'put', key: keyOf(block), value: recordOf(block, second) });
    return this.#flush();
  }

  delete(blocks: readonly CachedBlock[]): Promise<void> {
    for (const block of blocks) this.#changes.push({ type: 'del', key: keyOf(block) });
    return this.#flush();
  }

  async close(): Promise<void> {
    await this.#lastBatch;
    await this.#db.close();
  }

  /** Changes that arrive while one batch is being written share the next. */
  #flush(): Promise<void> {
    if (this.#nextBatch) return this.#nextBatch;
    this.#nextBatch = this.#lastBatch.then(() => {
      const changes = this.#changes;
      this.#changes = [];
      this.#nextBatch = undefined;
      return this.#db.batch(changes);
    });
    this.#lastBatch = this.#nextBatch.catch(() => undefined);
    return this.#nextBatch;
  }
}

function recordOf({ file, own, checksums }: CachedBlock, second: number): Buffer {
  const record = Buffer.allocUnsafe(CHECKSUMS_AT + checksums.length);
  record.writeUIntLE(file.size, 0, 6);
  record.writeUIntLE(second, TIME_AT, 5);
  record[OWN_AT] = Number(own);
  record.write(checksums, CHECKSUMS_AT, 'latin1');
  return record;
}

function restore(index: TierIndex, geometry: Geometry, key: string, value: Buffer): boolean {
  if (!BLOCK_KEY.test(key) || value.length <= CHECKSUMS_AT) return false;
  const object = { id: key.slice(0, ID_LENGTH), size: value.readUIntLE(0, 6) };
  const position = Number(key.slice(ID_LENGTH + 1));
  const pages = Math.ceil(geometry.blockLength(object.size, position) / geometry.pageSize);
  if (value.length !== CHECKSUMS_AT + pages * CHECKSUM_SIZE) return false;
  const checksums = value.toString('latin1', CHECKSUMS_AT);
  return index.restore(object, position, checksums, value[OWN_AT] === 1, value.readUIntLE(TIME_AT, 5));
}
