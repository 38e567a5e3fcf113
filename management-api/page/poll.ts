// Runs in the browser.
import type { PeersCheckReply, StatusReply, TasksReply } from '../replies.ts';
import { type Rates, showChart } from './chart.ts';
import { badge, note, show } from './dom.ts';
import { showNodes, showSummary, showTasks, showTiers } from './views.ts';

declare const location: { origin: string; pathname: string };

/** Each route has a loop of its own, so that one that waits for a dead peer does not stop the chart. */
export async function poll<Reply>(
  route: string,
  everyMs: number,
  onReply: (reply: Reply) => void,
  onError?: (error: unknown) => void,
): Promise<never> {
  // The page's own URL may hold the token, and `fetch` refuses such a URL.
  const url = new URL(route, location.origin + location.pathname);
  for (;;) {
    const pause = new Promise((resolve) => setTimeout(resolve, everyMs));
    try {
      const response = await fetch(url, { signal: AbortSignal.timeout(10 * everyMs) });
      if (!response.ok) throw new Error(`HTTP status ${response.status}`);
      onReply((await response.json()) as Reply);
    } catch (error) {
      onError?.(error);
    }
    await pause;
  }
}

export function startPage(): void {
  const history: Rates[] = [];
  let usage: PeersCheckReply['nodes'] = [];
  let last: { status: StatusReply; at: number } | undefined;

  function onStatus(status: StatusReply): void {
    const at = performance.now();
    // A restarted process counts from zero.
    if (last?.status.pid === status.pid) {
      const rates = {} as Rates;
      for (const source of Object.keys(status.reads) as (keyof Rates)[]) {
        rates[source] = ((status.reads[source].bytes - last.status.reads[source].bytes) * 1000) / (at - last.at);
      }
      history.push(rates);
    }
    last = { status, at };
    show('link', badge('live'));
    showSummary(status);
    showChart(history);
    showNodes(status, usage);
    showTiers(status);
  }

  void poll('v1/status', 1000, onStatus, (error) => {
    show('link', badge('down'));
    show('alerts', note(`The agent does not answer (${error}). What is shown is out of date.`, 'alert'));
  });
  void poll<TasksReply>('v1/warmup/tasks', 1000, ({ TaskInfos }) => showTasks(TaskInfos));
  void poll<PeersCheckReply>('v1/peers/check', 3000, ({ nodes }) => {
    usage = nodes;
  });
}
