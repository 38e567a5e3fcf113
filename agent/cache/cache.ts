import type { Logger } from 'pino';
import type { BufferPool, Slot } from '../workers/buffer-pool.ts';
import type { WorkerPool } from '../workers/pool.ts';
import type { CacheKey } from './cached-file.ts';
import { spreadOverDisks } from './disk-choice.ts';
import type { BackingFile } from './handover.ts';
import type { InPlaceRun } from './in-place-run.ts';
import { Tier } from './tier.ts';
import type { BlockPart, Borrower } from './tier-reader.ts';
import type { TierStatus } from './tier-status.ts';
import type { SlottedBlock, StoreRequest } from './tier-writer.ts';

/** Enough to keep an NVMe disk busy. */
const MAX_OPERATIONS_A_TIER = 16;
/** Of the process's 64 I/O threads, so that some are left when every disk hangs. */
const MAX_DISK_OPERATIONS = 48;

export interface CacheLayout {
  readonly memoryPath: string;
  readonly memoryBytes: number;
  readonly diskPaths: readonly string[];
  /** For each directory. */
  readonly diskBytes: number;
  readonly keepSeconds: number;
}

/** This node's tiers as one store of blocks. Nothing here fails: a tier in trouble holds nothing and takes nothing. */
export class Cache {
  readonly #buffers: BufferPool;
  readonly #workers: WorkerPool;
  readonly #log: Logger;
  readonly #storing = new Map<StoreRequest, Promise<unknown>>();
  /** The fastest first. */
  #tiers: Tier[] = [];

  constructor(buffers: BufferPool, workers: WorkerPool, log: Logger) {
    this.#buffers = buffers;
    this.#workers = workers;
    this.#log = log;
  }

  get isEnabled(): boolean {
    return this.#tiers.length > 0;
  }

  /** Whether `keep_seconds` holds for a working tier. */
  get keepsData(): boolean {
    return this.#tiers.some((tier) => tier.keeps && tier.open);
  }

  /** Opens, resizes and closes tiers to match `layout`. Rejects if another agent holds a directory. */
  async arrange({ memoryPath, memoryBytes, diskPaths, diskBytes, keepSeconds }: CacheLayout): Promise<void> {
    const previous = this.#tiers;
    const starts: Promise<void>[] = [];
    const operations = Math.min(MAX_DISK_OPERATIONS, this.#buffers.slotCount / 4) / Math.max(1, diskPaths.length);
    const concurrency = Math.max(1, Math.min(MAX_OPERATIONS_A_TIER, Math.floor(operations)));
    // The smaller kind goes on taking new blocks, for the readers and peers that come for them soon after.
    const isMemoryLarger = memoryBytes > diskBytes * diskPaths.length;
    const tierAt = (path: string, capacity: number, onTmpfs: boolean): Tier => {
      const known = previous.find((tier) => tier.path === path);
      const settings = { path, onTmpfs, concurrency, buffers: this.#buffers, workers: this.#workers, log: this.#log };
      const limits = { capacity, keepSeconds: onTmpfs === isMemoryLarger ? keepSeconds : 0 };
      const tier = known ?? new Tier(settings, limits);
      starts.push(known ? tier.setLimits(limits) : tier.start());
      return tier;
    };
    this.#tiers = [
      ...(memoryBytes > 0 ? [tierAt(memoryPath, memoryBytes, true)] : []),
      ...(diskBytes > 0 ? diskPaths.map((path) => tierAt(path, diskBytes, false)) : []),
    ];
    const retired = previous.filter((tier) => !this.#tiers.includes(tier));
    await Promise.all([...starts, ...retired.map((tier) => tier.retire())]);
  }

  /** The fastest tier that holds the block. */
  find(key: CacheKey, index: number): Tier | undefined {
    return this.#tiers.find((tier) => tier.open?.index.block(key, index));
  }

  /** Whether a warm-up may count the block. Beside a tier that keeps its blocks, the other's pass through quickly. */
  holdsForLong(key: CacheKey, index: number): boolean {
    const { keepsData } = this;
    return this.#tiers.some((tier) => tier.keeps === keepsData && tier.open?.index.block(key, index));
  }

  /** Marks a block as just used in every tier, and, if that is given, as this node's own or a copy. */
  touch(key: CacheKey, index: number, own?: boolean): void {
    for (const { open } of this.#tiers) {
      const block = open?.index.block(key, index);
      if (block) open?.index.touch(block, own ?? block.own);
    }
  }

  /** For a file that is about to be read whole. Fetching its other blocks would otherwise often evict these first. */
  touchAll(key: CacheKey): void {
    for (const { open } of this.#tiers) {
      const file = open?.index.file(key);
      if (file) open?.index.touchAll(file);
    }
  }

  /** Is done at once with a small part that lies in memory. After `false`, the tier no longer offers what was wrong. */
  read(tier: Tier, key: CacheKey, parts: readonly BlockPart[], reader?: object): true | Promise<boolean> {
    const file = tier.open?.index.file(key);
    if (!file) return Promise.resolve(false);
    const succeed = (): true => {
      if (tier.kind === 'disk') for (const part of parts) this.#promote(tier, key, part);
      return true;
    };
    if (tier.open?.reader.readNow(file, parts)) return succeed();
    return tier.attempt(false, async (open) => (await open.reader.read(file, parts, reader)) && succeed());
  }

  /** Lets `borrow` itself read the start of a range from the tier that has it. Returns its count, or 0. */
  async lend(key: CacheKey, offset: number, end: number, slot: Slot, borrow: Borrower): Promise<number> {
    const open = this.find(key, Math.floor(offset / this.#buffers.blockSize))?.open;
    const file = open?.index.file(key);
    return open && file ? open.reader.lend(file, offset, end, slot, borrow) : 0;
  }

  /** Comes before a fetch. If it can, it has the fetch write to the memory tier itself. `store` must still follow. */
  fetchInPlace(key: CacheKey, blocks: readonly SlottedBlock[], onSpoiled: () => void): InPlaceRun | undefined {
    return this.#tiersOf('memory')[0]?.open?.inPlace.begin(key, blocks, onSpoiled);
  }

  /** Writes each block to memory and through to one disk. `find` then tells which were taken. */
  async store(request: StoreRequest): Promise<void> {
    const storing = request.after?.then(() => this.#storeInTiers(request)) ?? this.#storeInTiers(request);
    this.#storing.set(request, storing);
    await storing;
    this.#storing.delete(request);
  }

  hasFreeRoom(bytes: number): boolean {
    return this.#tiers.some(({ open }) => open && open.evictor.freeBytes >= bytes);
  }

  /** Whether no tier holds the version whole, and one is large enough to. */
  couldComplete(key: CacheKey): boolean {
    for (const { open } of this.#tiers) {
      const file = open?.index.file(key);
      if (file && open?.index.isWhole(file)) return false;
    }
    return this.#tiers.some(({ open, capacity }) => open && capacity >= key.size);
  }

  /** Only from the tier that `openBacking` would try first. `undefined` says nothing. */
  openBackingNow(key: CacheKey): BackingFile | undefined {
    for (const { open } of this.#tiers) {
      const file = open?.index.file(key);
      if (file && open?.index.isWhole(file)) return open.handover.openNow(file);
    }
    return undefined;
  }

  async openBacking(key: CacheKey): Promise<BackingFile | undefined> {
    for (const { open } of this.#tiers) {
      const file = open?.index.file(key);
      const backing = file && open?.index.isWhole(file) ? await open.handover.open(file) : undefined;
      if (backing) return backing;
    }
    return undefined;
  }

  /** Distinct bytes of the version in all tiers. */
  heldBytes(key: CacheKey): number {
    const lengths = new Map<number, number>();
    for (const { open } of this.#tiers) {
      for (const { index, written } of open?.index.file(key)?.blocks() ?? []) {
        if (written) lengths.set(index, this.#buffers.blockLength(key.size, index));
      }
    }
    return lengths.values().reduce((sum, length) => sum + length, 0);
  }

  async remove(key: CacheKey): Promise<void> {
    // A store that has yet to begin would bring its blocks back.
    await Promise.all([...this.#storing.keys()].map((store) => store.key.id === key.id && store.after));
    const removals = this.#tiers.map((tier) =>
      tier.attempt(undefined, async ({ index, evictor }) => {
        const file = index.file(key);
        if (file) await evictor.removeFile(file);
      }),
    );
    await Promise.all(removals);
  }

  /** Memory repeats what is on disk, so the two do not add up. */
  capacity(): number {
    const total = (kind: Tier['kind']): number => this.#tiersOf(kind).reduce((sum, tier) => sum + tier.roomBytes, 0);
    return Math.max(total('memory'), total('disk'));
  }

  status(): TierStatus[] {
    return this.#tiers.map((tier) => tier.status());
  }

  /** What was read just before an unmount is still written, so the next mount finds it. */
  async close(): Promise<void> {
    await Promise.all(this.#storing.values());
    await Promise.all(this.#tiers.map((tier) => tier.close()));
  }

  #tiersOf(kind: Tier['kind']): Tier[] {
    return this.#tiers.filter((tier) => tier.kind === kind && tier.open);
  }

  #storeInTiers(request: StoreRequest): Promise<unknown> {
    const shares = spreadOverDisks(this.#tiersOf('disk'), request, this.#buffers);
    for (const memory of this.#tiersOf('memory')) shares.unshift([memory, request.blocks]);
    return Promise.all(shares.map(([tier, blocks]) => storeIn(tier, { ...request, blocks })));
  }

  /** Into free room only: a data set larger than memory would otherwise be copied on every epoch. */
  #promote(disk: Tier, key: CacheKey, { index, from, to, slot }: BlockPart): void {
    const [memory] = this.#tiersOf('memory');
    const block =
      memory && to - from === this.#buffers.blockLength(key.size, index) && disk.open?.index.block(key, index);
    if (!block) return;
    this.#buffers.retain(slot);
    const request = { key, blocks: [{ index, slot }], own: block.own, mayEvict: false };
    void storeIn(memory, request).then(() => this.#buffers.release(slot));
  }
}

function storeIn(tier: Tier, request: StoreRequest): Promise<void> {
  return tier.attempt(undefined, async ({ inPlace, writer }) => {
    await Promise.all([inPlace.finish(request), writer.store(request)]);
  });
}
