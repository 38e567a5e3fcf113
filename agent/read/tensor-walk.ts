/** A jump over at most this share of a file may lead to a neighbouring tensor. One random jump in eight is as short. */
const HOP_SHARE = 1 / 16;
const PROOF_HOPS = 6;
/** Halved at each long jump, so a walk outlasts one of them, but not two. */
const MAX_HOPS = 2 * PROOF_HOPS;

/**
 * Recognizes a loader that goes from tensor to tensor. Some visit the start of each before they read any, and
 * PyTorch cuts each into a slice for every core. Neither makes runs that are long enough to earn read-ahead.
 */
export class TensorWalk {
  readonly #maxHop: number;
  #place = 0;
  #hops = 0;

  constructor(fileSize: number) {
    this.#maxHop = fileSize * HOP_SHARE;
  }

  get isUnderWay(): boolean {
    return this.#hops >= PROOF_HOPS;
  }

  /** Notes a read, and whether it began a stream. */
  follow(offset: number, isJump: boolean): void {
    const isHop = Math.abs(offset - this.#place) <= this.#maxHop;
    if (isJump) this.#hops = isHop ? Math.min(MAX_HOPS, this.#hops + 1) : this.#hops >> 1;
    this.#place = offset;
  }
}
