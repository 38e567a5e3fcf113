import { type Logger, pino } from 'pino';
import type { LogFile } from './log-file.ts';

interface Line {
  readonly msg: string;
  readonly reason?: string;
  readonly cause?: string;
  readonly err?: { readonly message?: string };
  readonly task?: { readonly message: string };
}

/** A container's output may be all that is left of its log. */
function textOf({ msg, reason, cause, err, task }: Line): string {
  const detail = reason ?? cause ?? (err ?? task)?.message;
  return detail && !msg.includes(detail) ? `${msg} (${detail})` : msg;
}

/** One JSON object a line. `onWarning` also gets the text of each warning and error, for the user's terminal. */
export function createLog(name: string, level: string, file: LogFile, onWarning: (text: string) => void): Logger {
  return pino(
    {
      name,
      level,
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label: string): object => ({ level: label }) },
    },
    {
      write(line: string): void {
        file.write(line);
        if (/^\{"level":"(warn|error|fatal)"/.test(line)) onWarning(textOf(JSON.parse(line)));
      },
    },
  );
}
