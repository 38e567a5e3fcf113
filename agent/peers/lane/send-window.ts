import { MiB } from '../../units.ts';

/** Keeps one socket busy while its next blocks are read from a tier. */
const LANE_BYTES = 4 * MiB;
/** Leases come out of the pool that this node's own readers need. Past half of this, a lane gets one at a time. */
const TOTAL_BYTES = 48 * MiB;
/** Room for blocks that are still on their way from the bucket, which must not keep cached ones from being sent. */
const PARKED_BYTES = 128 * MiB;
/** A request that has waited this long shares the lane with those that go first. */
const OVERDUE_MS = 500;

/** The order of all urgent requests, which take turns. */
export const URGENT = 0;

/** A request's place in its lane's queue. The lowest goes first. */
export interface Place {
  order: number;
}

interface Waiter {
  readonly place: Place;
  readonly bytes: number;
  readonly since: number;
  readonly start: () => void;
}

/** One lane's part of the window. */
export class Share {
  held = 0;
  /** In the order in which they began to wait. */
  readonly waiters: Waiter[] = [];
  /** Of the open requests, by id. */
  readonly places = new Map<number, Place>();
  overdueWentLast = false;

  /** Makes a request urgent, if it is still open. */
  hurry(id: number): void {
    const place = this.places.get(id);
    if (place) place.order = URGENT;
  }
}

/**
 * Bounds the bytes leased for peers, for each lane and in total. A lane's urgent requests go first, and then its
 * oldest, so that a sequential reader gets its stripes one after another.
 */
export class SendWindow {
  readonly #waiting = new Set<Share>();
  #held = 0;
  #parked = 0;

  /** Resolves once `bytes` are held for the caller. */
  take(share: Share, place: Place, bytes: number): Promise<void> {
    return new Promise((start) => {
      share.waiters.push({ place, bytes, since: performance.now(), start });
      this.#waiting.add(share);
      this.#admit(share);
    });
  }

  /** Adds to what a lane holds, whatever the limits, or gives bytes back. */
  adjust(share: Share, bytes: number): void {
    // Parked blocks may all arrive together for an asker that has frozen. That must not shut the other lanes out.
    this.#held += Math.min(share.held + bytes, LANE_BYTES) - Math.min(share.held, LANE_BYTES);
    share.held += bytes;
    if (bytes < 0) for (const other of [...this.#waiting]) this.#admit(other);
  }

  /** Lets others use the bytes held for a block that is slow to come, if there is room to park it. */
  park(share: Share, bytes: number): Disposable | undefined {
    if (this.#parked + bytes > PARKED_BYTES) return undefined;
    this.#parked += bytes;
    this.adjust(share, -bytes);
    return {
      [Symbol.dispose]: (): void => {
        this.#parked -= bytes;
        this.adjust(share, bytes);
      },
    };
  }

  #hasRoom({ held }: Share): boolean {
    return held === 0 ? this.#held < TOTAL_BYTES : held < LANE_BYTES && this.#held < TOTAL_BYTES / 2;
  }

  #admit(share: Share): void {
    const { waiters } = share;
    for (let longest = waiters[0]; longest && this.#hasRoom(share); longest = waiters[0]) {
      share.overdueWentLast = !share.overdueWentLast && performance.now() - longest.since > OVERDUE_MS;
      const next = share.overdueWentLast ? longest : waiters.reduce((a, b) => (b.place.order < a.place.order ? b : a));
      waiters.splice(waiters.indexOf(next), 1);
      this.adjust(share, next.bytes);
      next.start();
      // Lanes take turns when the total is the limit.
      this.#waiting.delete(share);
      if (waiters.length > 0) this.#waiting.add(share);
    }
  }
}
