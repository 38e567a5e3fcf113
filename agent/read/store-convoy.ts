/** Short beside the time that a stripe takes to fetch. */
const MAX_WAIT_MS = 30;

interface Waiting {
  readonly departure: PromiseWithResolvers<void>;
  readonly timer: NodeJS.Timeout;
  bytes: number;
}

/** Has stores start together, so that they share one index write and one turn of the main thread. */
export class StoreConvoy {
  readonly #maxBytes: number;
  #waiting: Waiting | undefined;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** Resolves when the store may start. */
  join(bytes: number): Promise<void> {
    this.#waiting ??= {
      departure: Promise.withResolvers<void>(),
      timer: setTimeout(() => this.depart(), MAX_WAIT_MS),
      bytes: 0,
    };
    const { promise } = this.#waiting.departure;
    this.#waiting.bytes += bytes;
    if (this.#waiting.bytes >= this.#maxBytes) this.depart();
    return promise;
  }

  depart(): void {
    clearTimeout(this.#waiting?.timer);
    this.#waiting?.departure.resolve();
    this.#waiting = undefined;
  }
}
