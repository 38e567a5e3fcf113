/** Short beside the time that a stripe takes to fetch. */
const MAX_WAIT_MS = 30;

/** Has stores start together, so that they share one index write and one turn of the main thread. */
export class StoreConvoy {
  readonly #maxBytes: number;
  #departure: PromiseWithResolvers<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #bytes = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** Resolves when the store may start. */
  join(bytes: number): Promise<void> {
    this.#departure ??= Promise.withResolvers<void>();
    this.#timer ??= setTimeout(() => this.depart(), MAX_WAIT_MS);
    const { promise } = this.#departure;
    this.#bytes += bytes;
    if (this.#bytes >= this.#maxBytes) this.depart();
    return promise;
  }

  depart(): void {
    clearTimeout(this.#timer);
    this.#departure?.resolve();
    this.#departure = undefined;
    this.#timer = undefined;
    this.#bytes = 0;
  }
}
