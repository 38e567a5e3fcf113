import type { Direction, ListedEntries } from './listed-entries.ts';
import { parentPrefix } from './names.ts';

/** Only a walk's latest steps count, so one that dwells on each directory's files is expected to go less far. */
const RECENT_MS = 1000;
/** `ls a b c` stays below it. */
const STEPS_TO_START = 3;
/** At 20 ms a listing, that is 1,600 directories a second. */
const MAX_EXPECTED = 32;
const EXPECTED_A_STEP = 2;
const DIRECTIONS: readonly Direction[] = [1, -1];

function depthOf(prefix: string): number {
  return prefix.split('/').length - 1;
}

function parentOf(prefix: string): string {
  return parentPrefix(prefix.slice(0, -1));
}

/** Tells from the directories that are listed whether a program is walking a tree, and which it will list next. */
export class TreeWalk {
  readonly #entriesOf: (prefix: string) => ListedEntries | undefined;
  readonly #lastChildren = new WeakMap<ListedEntries, string>();
  /** When it lately went from a directory to its neighbour, or to one that was expected. */
  #steps: number[] = [];
  #direction: Direction = 1;
  #latest = '';
  #latestAt = Number.NEGATIVE_INFINITY;
  /** It is expected to stay between the least depth at which it took a step, and the greatest that it listed. */
  #top = Number.POSITIVE_INFINITY;
  #bottom = 0;

  /** `entriesOf` gives as much of a directory as is known. */
  constructor(entriesOf: (prefix: string) => ListedEntries | undefined) {
    this.#entriesOf = entriesOf;
  }

  follow(prefix: string, wasExpected: boolean, now: number): void {
    const siblings = prefix === '' ? undefined : this.#entriesOf(parentOf(prefix));
    if (!siblings) return;
    if (now - this.#latestAt >= RECENT_MS) {
      this.#top = Number.POSITIVE_INFINITY;
      this.#bottom = 0;
    }
    this.#latest = prefix;
    this.#latestAt = now;
    this.#bottom = Math.max(this.#bottom, depthOf(prefix));
    const last = this.#lastChildren.get(siblings);
    this.#lastChildren.set(siblings, prefix);
    const direction = last && DIRECTIONS.find((way) => siblings.directories(way, last).next().value === prefix);
    if (direction) {
      this.#direction = direction;
      this.#top = Math.min(this.#top, depthOf(prefix));
    }
    if (direction || wasExpected) this.#steps = [...this.#steps, now].slice(-MAX_EXPECTED / EXPECTED_A_STEP);
    else if (last) this.#steps = this.#steps.slice(Math.ceil(this.#steps.length / 2));
  }

  /** The directories that should come next, the nearest first. */
  expected(now: number): string[] {
    const steps = this.#steps.filter((at) => now - at < RECENT_MS).length;
    return steps < STEPS_TO_START ? [] : [...this.#rest().take(steps * EXPECTED_A_STEP)];
  }

  *#rest(): Generator<string> {
    yield* this.#under(this.#latest);
    for (let prefix = this.#latest; depthOf(prefix) >= this.#top; prefix = parentOf(prefix)) {
      yield* this.#under(parentOf(prefix), prefix);
    }
  }

  /** Depth first, as `find` and `os.walk` go. */
  *#under(prefix: string, after?: string): Generator<string> {
    if (depthOf(prefix) >= this.#bottom) return;
    for (const child of this.#entriesOf(prefix)?.directories(this.#direction, after) ?? []) {
      yield child;
      yield* this.#under(child);
    }
  }
}
