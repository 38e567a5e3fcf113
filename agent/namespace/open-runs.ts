/** One for each of a node's loader processes, with room for chance opens between. */
const RUNS_KEPT = 64;

/** Opens of files that lie at equal steps in a directory's listing. */
export interface OpenRun {
  readonly prefix: string;
  threadId: number;
  /** Of its latest open. */
  position: number;
  step: number;
  /** Its files that have been read. Its user counts them. */
  reads: number;
  /** The steps past `position` that its user has provided for. Parallel readers may come to any of them next. */
  ahead: number;
  /** The same for medium files, which may have to wait. */
  mediumAhead: number;
}

function reaches({ position, step, ahead }: OpenRun, next: number): boolean {
  const steps = (next - position) / step;
  return Number.isInteger(steps) && steps >= 1 && steps <= Math.max(1, ahead);
}

/** Finds the runs among a mount's opens. Neighbours may be opened by any threads, but a longer step is one thread's. */
export class OpenRuns {
  /** The latest first. */
  readonly #runs: OpenRun[] = [];

  /** Gives the run that this open continues, with the position that the run has left. */
  follow(prefix: string, position: number, threadId: number): [OpenRun, number] | undefined {
    const runs = this.#runs.filter((run) => run.prefix === prefix);
    const own = runs.find((run) => run.threadId === threadId);
    if (own?.position === position) return undefined;
    const run =
      runs.find((other) => reaches(other, position)) ??
      runs.find((other) => other.reads === 0 && other.position === position - 1);
    if (!run) {
      const step = own ? position - own.position : 1;
      this.#runs.unshift({ prefix, threadId, position, step, reads: 0, ahead: 0, mediumAhead: 0 });
      this.#runs.splice(RUNS_KEPT);
      return undefined;
    }
    const left = run.position;
    if (!reaches(run, position)) run.step = 1;
    const steps = (position - left) / run.step;
    run.ahead = Math.max(0, run.ahead - steps);
    run.mediumAhead = Math.max(0, run.mediumAhead - steps);
    run.position = position;
    run.threadId = threadId;
    this.#runs.unshift(...this.#runs.splice(this.#runs.indexOf(run), 1));
    return [run, left];
  }
}
