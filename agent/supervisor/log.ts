import { type Logger, pino } from 'pino';
import type { LogFile } from './log-file.ts';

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
        if (/^\{"level":"(warn|error|fatal)"/.test(line)) onWarning(String(JSON.parse(line).msg));
      },
    },
  );
}
