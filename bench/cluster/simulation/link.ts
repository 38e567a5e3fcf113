import { MiB } from '../../../agent/units.ts';
import type { Clock } from './clock.ts';

/** A node passes data on only in whole blocks. */
export const BLOCK_SIZE: number = MiB;

/** A range of whole blocks on its way to a node. */
export interface Delivery {
  readonly link: Link;
  readonly offset: number;
  readonly length: number;
  onBlock(): void;
}

interface Request {
  readonly delivery: Delivery;
  /** The offset of the next block to send. */
  next: number;
}

/** A node's full-duplex link to a switch that is never the limit. Each direction carries one block at a time. */
export class Link {
  /** Bytes that peers have been promised and not yet sent. */
  backlog = 0;
  bytesSent = 0;
  readonly #clock: Clock;
  readonly #blockMs: number;
  readonly #latencyMs: number;
  readonly #holds: (offset: number) => boolean;
  /** By asker, in the order of their turns. */
  readonly #requests = new Map<Link, Request[]>();
  #sending = false;
  #receivingUntil = 0;

  constructor(clock: Clock, rate: number, latencyMs: number, holds: (offset: number) => boolean) {
    this.#holds = holds;
    this.#clock = clock;
    this.#blockMs = (1000 * BLOCK_SIZE) / rate;
    this.#latencyMs = latencyMs;
  }

  /** Sends a range as its blocks come to hand. */
  send(delivery: Delivery): void {
    this.backlog += delivery.length;
    const earlier = this.#requests.get(delivery.link) ?? [];
    this.#requests.set(delivery.link, [...earlier, { delivery, next: delivery.offset }]);
    this.#sendNext();
  }

  /** Takes a block whose last byte has just left its sender. It queues behind those of other senders. */
  receive(delivery: Delivery): void {
    this.#receivingUntil = Math.max(this.#clock.now + this.#latencyMs, this.#receivingUntil + this.#blockMs);
    this.#clock.at(this.#receivingUntil, () => {
      delivery.onBlock();
      this.#sendNext();
    });
  }

  /** Askers take turns, as TCP connections do, and each gets its oldest request that can go on, as on a lane. */
  #takeTurn(): Delivery | undefined {
    for (const [asker, requests] of this.#requests) {
      const request = requests.find(({ next }) => this.#holds(next));
      if (!request) continue;
      const { delivery } = request;
      request.next += BLOCK_SIZE;
      if (request.next === delivery.offset + delivery.length) requests.splice(requests.indexOf(request), 1);
      this.#requests.delete(asker);
      if (requests.length > 0) this.#requests.set(asker, requests);
      return delivery;
    }
    return undefined;
  }

  #sendNext(): void {
    const delivery = !this.#sending && this.#takeTurn();
    if (!delivery) return;
    this.#sending = true;
    this.#clock.at(this.#clock.now + this.#blockMs, () => {
      this.#sending = false;
      this.backlog -= BLOCK_SIZE;
      this.bytesSent += BLOCK_SIZE;
      delivery.link.receive(delivery);
      this.#sendNext();
    });
  }
}
