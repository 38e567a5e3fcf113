/** A reader that does little between its reads has asked again by then. */
const WATCH_MS = 0.05;
/** A reader that thinks for longer, or needs this very CPU, so wastes 3 µs a read at most. */
const RESTS_AFTER_A_MISS = 16;

/** Waits for a reader's next request without sleeping. Falling asleep and being woken costs more than a small read. */
export class Lookout {
  #restsLeft = 0;

  /** Calls `look` until it finds something or the time is up, and gives its last result. */
  watch<T>(look: () => T[]): T[] {
    let found = look();
    if (found.length > 0 || this.#restsLeft-- > 0) return found;
    const deadline = performance.now() + WATCH_MS;
    while (found.length === 0 && performance.now() < deadline) found = look();
    this.#restsLeft = found.length === 0 ? RESTS_AFTER_A_MISS : 0;
    return found;
  }
}
