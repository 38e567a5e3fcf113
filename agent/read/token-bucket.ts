import { setTimeout as sleep } from 'node:timers/promises';

/** A burst may spend what this much idle time has saved up. */
const BURST_SECONDS = 0.25;

/** Limits bytes a second. A taker runs into debt and waits it off, so any size passes and order is kept. */
export class TokenBucket {
  /** Bytes a second. 0 is no limit. */
  rate: number;
  #balance = Number.POSITIVE_INFINITY;
  #updatedAt: number = performance.now();

  constructor(rate: number) {
    this.rate = rate;
  }

  /** Whether somebody is waiting. Work that can be put off should be, then. */
  get inDebt(): boolean {
    return this.#refill() < 0;
  }

  async take(bytes: number): Promise<void> {
    if (this.rate === 0) return;
    this.#balance = this.#refill() - bytes;
    if (this.#balance < 0) await sleep((-this.#balance / this.rate) * 1000);
  }

  #refill(): number {
    const now = performance.now();
    const earned = ((now - this.#updatedAt) / 1000) * this.rate;
    this.#balance = this.rate === 0 ? 0 : Math.min(this.#balance + earned, this.rate * BURST_SECONDS);
    this.#updatedAt = now;
    return this.#balance;
  }
}
