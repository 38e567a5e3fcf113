interface Event {
  readonly time: number;
  readonly action: () => void;
}

/** Simulated time in milliseconds, which jumps from one event to the next. */
export class Clock {
  now = 0;
  /** A binary heap, earliest first. */
  readonly #events: Event[] = [];

  at(time: number, action: () => void): void {
    const events = this.#events;
    let index = events.length;
    for (; index > 0 && this.#timeOf((index - 1) >> 1) > time; index = (index - 1) >> 1) {
      events[index] = events[(index - 1) >> 1] as Event;
    }
    events[index] = { time, action };
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.at(this.now + ms, resolve));
  }

  /** Runs until nothing is left to happen. */
  run(): Promise<void> {
    return new Promise((resolve) => {
      // A tick queued from a microtask runs once all microtasks have, so an event's effects end before time moves.
      const stepSoon = (): void => void Promise.resolve().then(() => process.nextTick(step));
      const step = (): void => {
        const event = this.#pop();
        if (!event) {
          resolve();
          return;
        }
        this.now = event.time;
        event.action();
        stepSoon();
      };
      stepSoon();
    });
  }

  #timeOf(index: number): number {
    return this.#events[index]?.time ?? Number.POSITIVE_INFINITY;
  }

  #pop(): Event | undefined {
    const events = this.#events;
    const first = events[0];
    const last = events.pop();
    if (!last || events.length === 0) return first;
    for (let index = 0; ; ) {
      const child = 2 * index + (this.#timeOf(2 * index + 2) < this.#timeOf(2 * index + 1) ? 2 : 1);
      if (this.#timeOf(child) >= last.time) {
        events[index] = last;
        return first;
      }
      events[index] = events[child] as Event;
      index = child;
    }
  }
}
