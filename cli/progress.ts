import cliProgress from 'cli-progress';
import { MiB } from '../agent/units.ts';
import { formatBytes, formatDuration, formatShare } from './format.ts';

/** Long enough to smooth over whole stripes landing, short enough to show a stall. */
const RATE_WINDOW_MS = 10_000;
/** Off a terminal, the output is usually a journal. */
const LOG_INTERVAL_MS = 10_000;
/** The longest caption, with the bar's brackets. */
const CAPTION_COLUMNS = 62;

/** Shows bytes done, the rate and the time left on standard error: a bar on a terminal, otherwise an occasional line. */
export class Progress {
  readonly #samples: { readonly at: number; readonly bytes: number }[] = [];
  readonly #bar: cliProgress.SingleBar | undefined;
  #loggedAt = performance.now();

  constructor() {
    if (!process.stderr.isTTY) return;
    this.#bar = new cliProgress.SingleBar({
      format: '[{bar}] {caption}',
      barsize: Math.max(10, Math.min(40, process.stderr.columns - CAPTION_COLUMNS)),
      barCompleteChar: '#',
      clearOnComplete: true,
      // Cut long lines rather than change the terminal's mode, which a kill would leave changed.
      linewrap: process.stderr.columns > 0,
    });
    this.#bar.start(1, 0, { caption: 'listing' });
  }

  update(bytes: number, totalBytes: number): void {
    const at = performance.now();
    const caption = totalBytes === 0 ? 'listing' : this.#caption(at, bytes, totalBytes);
    if (this.#bar) this.#bar.update(totalBytes === 0 ? 0 : bytes / totalBytes, { caption });
    else if (at - this.#loggedAt >= LOG_INTERVAL_MS) {
      process.stderr.write(`${caption}\n`);
      this.#loggedAt = at;
    }
  }

  stop(): void {
    this.#bar?.stop();
  }

  #caption(at: number, bytes: number, totalBytes: number): string {
    const latest = { at, bytes };
    this.#samples.push(latest);
    while (at - (this.#samples[1] ?? latest).at > RATE_WINDOW_MS) this.#samples.shift();
    const [oldest = latest] = this.#samples;
    const done = `${formatShare(bytes, totalBytes)} ${formatBytes(bytes)} of ${formatBytes(totalBytes)}`;
    // A tiny file that lands ahead of the first stripe would promise years.
    if (bytes - oldest.bytes < Math.min(MiB, totalBytes / 100)) return done;
    const rate = (1000 * (bytes - oldest.bytes)) / (at - oldest.at);
    return `${done}, ${formatBytes(rate)}/s, ${formatDuration((totalBytes - bytes) / rate)} left`;
  }
}
