interface Party {
  /** The member whose stripe it is, as this party sees it. */
  readonly source: string | undefined;
  readonly cut?: () => void;
}

/**
 * Keeps nodes from waiting on each other in a cycle. A fetch waits for its source, which ranks higher than this node,
 * or for a holder that stands earlier in that source's redirect tree. So waits form no cycle as long as a redirected
 * peer waits here only for fetches that have the same source. When one turns to another source, the peer is cut loose.
 */
export class WaitGuard {
  readonly #stripes = new Map<string, Set<Party>>();

  /** Records that a fetch of this node depends on `source`, until the result is disposed of. */
  fetchFrom(stripe: string, source: string): Disposable {
    for (const party of this.#stripes.get(stripe) ?? []) if (party.source !== source) party.cut?.();
    return this.#add(stripe, { source });
  }

  /** Whether a peer that `via` sent here may wait for this node's fetches of the stripe. */
  mayFollow(stripe: string, via: string | undefined): boolean {
    const parties = [...(this.#stripes.get(stripe) ?? [])];
    return via !== undefined && parties.every(({ source, cut }) => cut !== undefined || source === via);
  }

  /** Records that a peer is served from what this node holds or is fetching. `cut` must end its wait. */
  follow(stripe: string, via: string | undefined, cut: () => void): Disposable {
    return this.#add(stripe, { source: via, cut });
  }

  #add(stripe: string, party: Party): Disposable {
    const parties = this.#stripes.get(stripe) ?? new Set();
    this.#stripes.set(stripe, parties.add(party));
    return {
      [Symbol.dispose]: (): void => {
        parties.delete(party);
        if (parties.size === 0) this.#stripes.delete(stripe);
      },
    };
  }
}
