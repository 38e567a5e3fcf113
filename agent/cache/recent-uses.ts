/** So a block is kept up to this share longer than was asked, and few marks are stored however long that is. */
const MARKS_A_PERIOD = 64;

/** Tells which times of an index's clock lie within the last `periodMs`. That clock counts uses, not seconds. */
export class RecentUses {
  /** The oldest first. At most one is older than the period. */
  #marks: { readonly ms: number; readonly clock: number }[] = [];
  #periodMs = 0;

  /** All that was used before a change counts as used at it. 0 takes no use for recent. */
  setPeriod(periodMs: number, clock: number, now: number): void {
    if (periodMs === this.#periodMs) return;
    this.#periodMs = periodMs;
    this.#marks = [];
    this.mark(clock, now);
  }

  mark(clock: number, now: number): void {
    const marks = this.#marks;
    const latest = marks.at(-1);
    if (!latest || now - latest.ms >= this.#periodMs / MARKS_A_PERIOD) marks.push({ ms: now, clock });
    while (marks[1] && now - marks[1].ms >= this.#periodMs) marks.shift();
  }

  /** The latest time on the clock that is surely not recent. */
  idleUpTo(now: number): number {
    if (this.#periodMs === 0) return Number.POSITIVE_INFINITY;
    return this.#marks.findLast(({ ms }) => now - ms >= this.#periodMs)?.clock ?? 0;
  }
}
