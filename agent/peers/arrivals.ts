import type { Socket } from 'node:net';

/** Admission takes two bucket requests at most. */
const ADMISSION_MS = 10_000;
/** Enough for the nodes and lanes of one machine, while one source cannot crowd out the others. */
const MAX_STRANGERS_PER_SOURCE = 64;
/** Enough for a large cluster that dials one node at the same moment. */
const MAX_STRANGERS = 1024;
/** A control connection and a few lanes from each of several thousand nodes. */
const MAX_CONNECTIONS = 16_384;

/** An incoming connection. It is a stranger's until `admit`. */
export interface Arrival {
  readonly socket: Socket;
  readonly source: string;
  readonly isAdmitted: boolean;
  /** Whether its first byte has come. */
  hasSpoken: boolean;
  /** Whoever takes the connection away from `socket` replaces this. */
  hangUp(): void;
  admit(): void;
  /** The connection has closed. */
  leave(): void;
}

/** Bounds incoming connections. A new stranger displaces an old one, a silent one first, so none can lock peers out. */
export class Arrivals {
  readonly #all = new Set<Arrival>();
  /** Oldest first, each with its deadline. */
  readonly #strangers = new Map<Arrival, NodeJS.Timeout>();

  /** `undefined` when there is no room. */
  enter(socket: Socket): Arrival | undefined {
    if (this.#all.size >= MAX_CONNECTIONS) return undefined;
    const arrival = {
      socket,
      source: socket.remoteAddress ?? '',
      isAdmitted: false,
      hasSpoken: false,
      hangUp: (): void => void socket.destroy(),
      admit: (): void => {
        arrival.isAdmitted = true;
        this.#forget(arrival);
      },
      leave: (): void => {
        this.#forget(arrival);
        this.#all.delete(arrival);
      },
    };
    const strangers = [...this.#strangers.keys()];
    const alike = strangers.filter(({ source }) => source === arrival.source);
    const crowd = alike.length >= MAX_STRANGERS_PER_SOURCE ? alike : strangers.length >= MAX_STRANGERS ? strangers : [];
    const displaced = crowd.find(({ hasSpoken }) => !hasSpoken) ?? crowd[0];
    if (displaced) this.#expel(displaced);
    this.#all.add(arrival);
    this.#strangers.set(
      arrival,
      setTimeout(() => this.#expel(arrival), ADMISSION_MS),
    );
    return arrival;
  }

  close(): void {
    for (const arrival of this.#all) this.#expel(arrival);
  }

  #expel(arrival: Arrival): void {
    this.#forget(arrival);
    arrival.hangUp();
  }

  #forget(arrival: Arrival): void {
    clearTimeout(this.#strangers.get(arrival));
    this.#strangers.delete(arrival);
  }
}
