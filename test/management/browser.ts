import { existsSync } from 'node:fs';
import { chromium } from 'playwright-core';

/** Starts the Chromium that `CHROMIUM` names, or the one on PATH. */
export function launchBrowser() {
  const onPath = (process.env.PATH ?? '').split(':').map((dir) => `${dir}/chromium`);
  const executablePath = process.env.CHROMIUM ?? onPath.find((path) => existsSync(path));
  if (!executablePath) throw new Error('No chromium on PATH. Install it, or set CHROMIUM to its path.');
  const quiet = ['--disable-background-networking', '--disable-component-update', '--disable-sync', '--disable-quic'];
  return chromium.launch({ executablePath, args: ['--disable-gpu', '--no-first-run', ...quiet] });
}
