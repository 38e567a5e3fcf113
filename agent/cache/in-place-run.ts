import { fstatSync } from 'node:fs';
import type { Berth } from '../workers/berth.ts';
import type { Slot } from '../workers/buffer-pool.ts';
import type { CachedBlock, CachedFile } from './cached-file.ts';
import { changeInTrust } from './change-in-trust.ts';
import type { Evictor } from './evictor.ts';
import type { TierParts } from './tier-parts.ts';

/** A fetch waits no longer than this for the tier, and then uses plain memory. */
const MAX_WAIT_MS = 250;

export interface InPlaceHooks {
  /** The file could not be sealed or mapped. */
  onRefused(): void;
  /** What has not arrived yet cannot be trusted, since some of it may have gone to a mapping that is gone. */
  onSpoiled(): void;
}

/** Neighbouring blocks that are fetched straight into their cache file, through a berth and under a seal. */
export class InPlaceRun {
  /** Resolves once bytes may be written to the slots, wherever those then go. */
  readonly ready: Promise<void>;
  readonly #parts: TierParts;
  readonly #evictor: Evictor;
  readonly #file: CachedFile;
  readonly #firstIndex: number;
  readonly #slots: readonly Slot[];
  readonly #berth: Berth;
  readonly #hooks: InPlaceHooks;
  /** The blocks that have room in the index, and are not stored yet. */
  readonly #awaited: Map<Slot, CachedBlock>;
  /** Their part of the file may be a hole, which a read would fill. */
  readonly #givenUp = new Set<Slot>();
  #phase: 'waiting' | 'mapping' | 'mapped' | 'ended' = 'waiting';
  #leaveSeal: (() => void) | undefined;

  constructor(parts: TierParts, evictor: Evictor, blocks: Map<Slot, CachedBlock>, hooks: InPlaceHooks) {
    const first = blocks.values().next().value as CachedBlock;
    this.#parts = parts;
    this.#evictor = evictor;
    this.#file = first.file;
    this.#firstIndex = first.index;
    this.#slots = [...blocks.keys()];
    this.#awaited = blocks;
    this.#hooks = hooks;
    this.#berth = parts.buffers.berth(this.#slots, () => this.#end());
    this.ready = new Promise((resolve) => {
      const settle = (): void => {
        clearTimeout(timer);
        if (this.#phase !== 'mapped') {
          this.vacate();
          hooks.onRefused();
        }
        resolve();
      };
      const timer = setTimeout(settle, MAX_WAIT_MS);
      // Whatever is wrong with the tier, the ordinary store then finds and handles it.
      parts.files.inTurn(first.file.id, () => this.#map(first)).then(settle, settle);
    });
  }

  get isFilling(): boolean {
    return this.#awaited.size > 0;
  }

  covers(blockIndex: number): boolean {
    return blockIndex >= this.#firstIndex && blockIndex < this.#firstIndex + this.#slots.length;
  }

  /** The index's block, if the slot's bytes are in the file. Only for a slot whose bytes have arrived. */
  claim(slot: Slot): CachedBlock | undefined {
    const block = this.#awaited.get(slot);
    this.#awaited.delete(slot);
    return block?.held ? block : undefined;
  }

  /** Gives back the room of blocks that will not come. Nothing may write to the file through their slots any more. */
  giveUp(slots: readonly Slot[]): void {
    const blocks = slots.flatMap((slot) => this.claim(slot) ?? []);
    for (const slot of slots) this.#givenUp.add(slot);
    if (blocks.length === 0) return;
    const dropping =
      this.#phase === 'waiting'
        ? this.#evictor.dropUnwritten(this.#file, blocks)
        : this.#evictor.dropDamaged(this.#file, blocks);
    dropping.catch((error: Error) => this.#parts.guard.fail(error));
  }

  /** Lets go of the file at once. Blocks that have arrived and are in use stay right. */
  vacate(): void {
    if (this.#phase === 'mapping') this.#berth.clear();
    if (this.#phase === 'mapped') {
      for (const slot of this.#slots) if (slot.berth === this.#berth) this.#parts.buffers.reclaim(slot);
      this.#berth.detach(this.#givenUp);
      if (this.isFilling) this.#hooks.onSpoiled();
    }
    this.#end();
  }

  async #map(first: CachedBlock): Promise<void> {
    const { buffers, files, guard, seals } = this.#parts;
    const file = this.#file;
    const isWanted = (): boolean => this.#phase === 'waiting' && first.held;
    if (!isWanted()) return;
    const isMapped = await guard.run(() =>
      changeInTrust(files, file, true, async ({ fd }) => {
        this.#leaveSeal = isWanted() ? seals.admit(file, this) : undefined;
        // Growing a file that somebody cut short could clear bytes that had landed in its last page.
        if (!this.#leaveSeal || fstatSync(fd).size !== file.size) return false;
        this.#phase = 'mapping';
        return this.#berth.map(fd, first.index * buffers.blockSize);
      }),
    );
    if (isMapped && this.#phase === 'mapping') this.#phase = 'mapped';
  }

  #end(): void {
    if (this.#phase === 'ended') return;
    this.giveUp(this.#slots);
    this.#phase = 'ended';
    this.#leaveSeal?.();
  }
}
