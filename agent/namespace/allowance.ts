/** One to keep pace, and one to get further ahead. */
const GUESSES_A_STEP = 2;
const MAX_SAVED = 64;

/** Ties the number of guesses to a program's own steps, so one that leaves most things out wastes few requests. */
export class Allowance {
  #guesses = 0;

  get isSpent(): boolean {
    return this.#guesses === 0;
  }

  earn(): void {
    this.#guesses = Math.min(MAX_SAVED, this.#guesses + GUESSES_A_STEP);
  }

  spend(): void {
    this.#guesses--;
  }
}
