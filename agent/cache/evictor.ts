import { statfs } from 'node:fs/promises';
import { hasCode } from '../errors.ts';
import { MiB } from '../units.ts';
import type { CachedBlock, CachedFile } from './cached-file.ts';
import { isOutOfDescriptors } from './data-files.ts';
import { isOpenElsewhere, withLease } from './lease.ts';
import { RecentUses } from './recent-uses.ts';
import { runsOf } from './runs.ts';
import { punchHole } from './syscalls.ts';
import { EVERYTHING, type Evictable } from './tier-index.ts';
import type { TierParts } from './tier-parts.ts';

/** Left free on the file system, since an index that cannot be written takes the whole tier with it. */
export const RESERVE_BYTES: number = 32 * MiB;
/** How long a file with passthrough readers is left alone before it is checked again. */
const IN_USE_MS = 1000;
/** Keeps one round of eviction well inside the disk's deadline. */
const MAX_ROUND_BYTES = 64 * MiB;
const MAX_ROUND_BLOCKS = 256;
/** In a tier full of open files a store gives up, since it holds a buffer. The next one goes on from there. */
const MAX_FRUITLESS_ROUNDS = 64;

/** What needs room. A `copy` displaces idle copies, an `own` block any copy and idle own blocks, and `force` anything. */
type Claim = 'copy' | 'own' | 'force';

/** Keeps a tier within its capacity. Space counts as used until the file system has it back. */
export class Evictor {
  readonly #parts: TierParts;
  /** By the file's serial. */
  readonly #inUseUntil = new Map<number, number>();
  /** Bytes that stores are waiting for, so that one round frees enough for them all. */
  readonly #wanted: Record<Claim, number> = { copy: 0, own: 0, force: 0 };
  readonly #recentUses = new RecentUses();
  #round: Promise<boolean> | undefined;
  #leavingBytes = 0;
  #fileSystemRoom = Number.POSITIVE_INFINITY;
  capacity = 0;

  constructor(parts: TierParts) {
    this.#parts = parts;
  }

  get roomBytes(): number {
    return Math.min(this.capacity, this.#fileSystemRoom);
  }

  get freeBytes(): number {
    return this.roomBytes - this.#parts.index.usedBytes - this.#leavingBytes;
  }

  /** Whether the file system, and not the capacity, is what stops the tier from growing. */
  get fileSystemIsFull(): boolean {
    return this.#fileSystemRoom < this.capacity && this.freeBytes < this.#parts.buffers.blockSize;
  }

  async measureFileSystem(): Promise<void> {
    const { guard, index, root } = this.#parts;
    const written = index.writtenBytes;
    const { bavail, blocks, bsize } = await guard.run(() => statfs(root));
    const room = written + bavail * bsize - Math.min(RESERVE_BYTES, (blocks * bsize) / 16);
    this.#fileSystemRoom = blocks === 0 ? Number.POSITIVE_INFINITY : Math.max(0, room);
  }

  /** A block counts as idle once it has gone unused for this long. */
  set keepSeconds(seconds: number) {
    this.#recentUses.setPeriod(seconds * 1000, this.#parts.index.clock, performance.now());
  }

  /** Every few seconds. It also evicts what open files kept past a lowered capacity, if they have been closed. */
  async tend(): Promise<void> {
    const { index } = this.#parts;
    this.#recentUses.mark(index.clock, performance.now());
    await this.measureFileSystem();
    if (index.usedBytes > this.capacity) await this.withRoom(0, 'force', () => undefined);
  }

  noteNoSpace(): void {
    this.#fileSystemRoom = this.#parts.index.writtenBytes;
  }

  /** Evicts until `bytes` are free or no more can go, then calls `take` before anyone else can. */
  async withRoom<T>(bytes: number, claim: Claim, take: () => T): Promise<T> {
    this.#wanted[claim] += bytes;
    try {
      for (let fruitless = 0; this.freeBytes < bytes && fruitless < MAX_FRUITLESS_ROUNDS; ) {
        const evictedBefore = this.#parts.counters.evictedBlocks;
        const isMine = !this.#round;
        const hadVictims = await (this.#round ?? this.#startRound(this.#wanted[claim] - this.freeBytes, claim));
        // That nothing could go for another's claim says nothing of this one.
        if (!hadVictims && isMine) break;
        if (hadVictims && this.#parts.counters.evictedBlocks === evictedBefore) fruitless++;
      }
      return take();
    } finally {
      this.#wanted[claim] -= bytes;
    }
  }

  /** Drops blocks whose bytes are wrong. A file that has passthrough readers goes whole, as it must not change. */
  async dropDamaged(file: CachedFile, blocks: readonly CachedBlock[]): Promise<void> {
    if (!(await this.#drop(file, blocks))) await this.removeFile(file);
  }

  /** Gives up blocks of which no byte reached the file, so it need not be opened. */
  dropUnwritten(file: CachedFile, candidates: readonly CachedBlock[]): Promise<void> {
    return this.#parts.files.inTurn(file.id, async () => {
      const blocks = candidates.filter((block) => block.held);
      if (blocks.length === file.reserved) await this.#unlink(file);
      else await this.#free(blocks, async () => undefined);
    });
  }

  /** Passthrough readers keep the bytes that they have open. */
  removeFile(file: CachedFile): Promise<void> {
    return this.#parts.files.inTurn(file.id, () => this.#unlink(file));
  }

  async removeAll(): Promise<void> {
    const { index } = this.#parts;
    const blocks = index.victims(Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY, EVERYTHING, () => false);
    // A file that is being fetched in place takes room before it has a block to evict.
    for (const file of new Set([...blocks.map(({ file }) => file), ...index.partialFiles()]))
      await this.removeFile(file);
  }

  #evictableFor(claim: Claim): Evictable {
    if (claim === 'force') return EVERYTHING;
    // A file system that others have filled gets its reserve back.
    const idle = this.freeBytes < 0 ? Number.POSITIVE_INFINITY : this.#recentUses.idleUpTo(performance.now());
    return claim === 'own' ? { ...EVERYTHING, own: idle } : { copies: idle, own: 0 };
  }

  #startRound(bytes: number, claim: Claim): Promise<boolean> {
    this.#round = this.#evict(Math.min(bytes, MAX_ROUND_BYTES), this.#evictableFor(claim)).finally(() => {
      this.#round = undefined;
    });
    return this.#round;
  }

  /** `false` if nothing can go. */
  async #evict(bytes: number, evictable: Evictable): Promise<boolean> {
    const now = performance.now();
    for (const [serial, until] of this.#inUseUntil) if (until <= now) this.#inUseUntil.delete(serial);
    const isInUse = (file: CachedFile): boolean => this.#inUseUntil.has(file.serial);
    const victims = this.#parts.index.victims(bytes, MAX_ROUND_BLOCKS, evictable, isInUse);
    // A file of several blocks is always one object.
    const drops = [...Map.groupBy(victims, (block) => block.file)].map(async ([file, blocks]) => {
      if (await this.#drop(file, blocks)) this.#parts.counters.evictedBlocks += blocks.length;
      else this.#inUseUntil.set(file.serial, performance.now() + IN_USE_MS);
    });
    await Promise.all(drops);
    return victims.length > 0;
  }

  /** `false` if the file is in use: a hole would give its passthrough readers zeros. */
  #drop(file: CachedFile, candidates: readonly CachedBlock[]): Promise<boolean> {
    const { files, guard } = this.#parts;
    return files.inTurn(file.id, async () => {
      const blocks = candidates.filter((block) => block.held);
      if (blocks.length === 0) return true;
      const outcome = await guard
        .run(() => this.#punch(file, blocks))
        .catch((error: unknown) => (isOutOfDescriptors(error) ? 'in use' : 'unlink'));
      if (outcome === 'unlink') await this.#unlink(file);
      return outcome !== 'in use';
    });
  }

  #punch(file: CachedFile, blocks: readonly CachedBlock[]): Promise<'punched' | 'in use' | 'unlink'> {
    const { buffers, files, index, seals } = this.#parts;
    return files.use(file, async (handle) => {
      await seals.unmap(file, blocks);
      return withLease(handle.fd, async (isAlone) => {
        const changeTime = await files.changeTime(handle);
        // Only a whole file is ever handed over. No `await` may come between this check and `#free`.
        const inUse = index.isWhole(file) && isOpenElsewhere(handle.fd);
        if (inUse) return 'in use';
        if (inUse === undefined || blocks.length === file.reserved) return 'unlink';
        await this.#free(blocks, () => punchBlocks(handle.fd, blocks, buffers.blockSize));
        const changedAt = await files.changeTime(handle);
        file.trustedAt = file.trustedAt === changeTime && isAlone() ? changedAt : undefined;
        return 'punched';
      });
    });
  }

  async #unlink(file: CachedFile): Promise<void> {
    const { files, guard, seals } = this.#parts;
    if (file.reserved === 0) return;
    // Its records must stay: a drop that a restart cuts short would otherwise cost the whole file.
    if (!guard.working) throw new Error('the tier has closed');
    await this.#free(file.blocks(), () => guard.run(() => seals.lift(file).then(() => files.remove(file))));
  }

  async #free(blocks: readonly CachedBlock[], giveBack: () => Promise<void>): Promise<void> {
    const { guard, index, store } = this.#parts;
    const bytes = blocks.reduce((sum, block) => sum + index.remove(block), 0);
    this.#leavingBytes += bytes;
    // Asked for at once, so that it cannot overtake the record of the same block stored again.
    store.delete(blocks).catch((error: Error) => guard.fail(error));
    try {
      await giveBack();
    } finally {
      this.#leavingBytes -= bytes;
    }
  }
}

async function punchBlocks(fd: number, blocks: readonly CachedBlock[], blockSize: number): Promise<void> {
  for (const run of runsOf(blocks)) {
    if (!(await punchHole(fd, run[0].index * blockSize, run.length * blockSize))) throw new Error('cannot punch holes');
  }
}

export function isNoSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC') || hasCode(error, 'EDQUOT');
}
