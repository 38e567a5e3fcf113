/** Scripts test these, so a number never changes its meaning. */
export const EXIT = {
  OK: 0,
  /** The request was understood and did not succeed. */
  FAILED: 1,
  /** The command line is wrong, so trying again cannot help. */
  USAGE: 2,
  /** There is no such mount, or its agent cannot be reached. */
  NO_AGENT: 3,
} as const;

export type ExitCode = (typeof EXIT)[keyof typeof EXIT];

/** Ends the command. The message is one line with the cause and the cure. */
export class CommandError extends Error {
  readonly exitCode: ExitCode;

  constructor(exitCode: ExitCode, message: string) {
    super(message);
    this.exitCode = exitCode;
  }
}
