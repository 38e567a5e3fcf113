import { readFile, writeFile } from 'node:fs/promises';
import { availableParallelism, cpus, release, totalmem } from 'node:os';
import { GiB } from '../agent/units.ts';
import { usesIsal } from '../agent/workers/crc32.ts';
import { runOrThrow } from '../demo/run.ts';
import { drawChart } from './chart.ts';
import type { Results } from './results.ts';

const START = '<!-- npm run bench writes from here -->';
const END = '<!-- to here -->';

async function describeMachine(): Promise<string> {
  const versionOf = async (tool: string): Promise<string> =>
    `${tool} ${/\d+(\.\d+)+/.exec(await runOrThrow(tool, ['--version']))?.[0]}`;
  const hardware = `${availableParallelism()} CPUs (${cpus()[0]?.model.trim()}), ${Math.round(totalmem() / GiB)} GiB`;
  const system = `Linux ${release().split('-')[0]}, Node ${process.versions.node}, ${usesIsal ? 'ISA-L' : 'no ISA-L'}`;
  return `Measured on ${hardware}, ${system}, with ${await versionOf('s3fs')} and ${await versionOf('rclone')}.`;
}

/** Replaces the generated part of performance.md in `dir`, and the chart beside it. */
export async function writePage(dir: string, results: Results, tables: string, args: string[]): Promise<void> {
  const path = `${dir}/performance.md`;
  const page = await readFile(path, 'utf8');
  const [start, end] = [page.indexOf(START), page.indexOf(END)];
  if (start < 0 || end < start) throw new Error(`${path} needs the lines ${START} and ${END}`);
  const command = ['npm run bench', ...(args.length > 0 ? ['--', ...args] : [])].join(' ');
  const origin = `${await describeMachine()}\nThe command was \`${command}\`.`;
  const generated = [START, origin, '![Median rates by workload](performance.svg)', tables, ''];
  await writeFile(`${dir}/performance.svg`, drawChart(results));
  await writeFile(path, page.slice(0, start) + generated.join('\n\n') + page.slice(end));
}
