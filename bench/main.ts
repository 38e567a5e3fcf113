import { freemem } from 'node:os';
import { InvalidArgumentError, program } from 'commander';
import { messageOf } from '../agent/errors.ts';
import { GiB } from '../agent/units.ts';
import { PACKAGE_ROOT } from '../cli/this-package.ts';
import { checkCanMount } from '../demo/can-mount.ts';
import { catchInterruption } from '../demo/interruption.ts';
import type { MountOptions } from '../demo/local-mount.ts';
import { figuresTable, targetsTable } from './report.ts';
import { type Plan, runScenarios } from './run-scenarios.ts';
import { judge } from './targets.ts';
import { SYSTEMS, WORKLOADS } from './workloads.ts';
import { writePage } from './write-page.ts';

function namesFrom(known: object): (text: string) => string[] {
  return (text): string[] => {
    const names = text.split(',');
    if (names.every((name) => Object.hasOwn(known, name))) return names;
    throw new InvalidArgumentError(`Choose from ${Object.keys(known).join(', ')}.`);
  };
}

function numberBetween(least: number, most: number): (text: string) => number {
  return (text): number => {
    if (Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a number from ${least} to ${most}.`);
  };
}

function addOptions(text: string, earlier: MountOptions): MountOptions {
  const pairs = text.split(',').map((word) => word.split('='));
  return { ...earlier, ...Object.fromEntries(pairs.map(([name, ...value]) => [name, value.join('=')])) };
}

const { skip, ...asked } = program
  .name('npm run bench --')
  .description(
    'Measures efc-agent beside s3fs, rclone and a local file. ' +
      'Rewrites docs/performance.md, unless given an option other than --runs and --skip.',
  )
  .option('--only <workloads>', 'workloads, with commas', namesFrom(WORKLOADS), Object.keys(WORKLOADS))
  .option('--systems <systems>', 'systems, with commas', namesFrom(SYSTEMS), Object.keys(SYSTEMS))
  .option('--skip <names>', 'workloads or systems to leave out', namesFrom({ ...WORKLOADS, ...SYSTEMS }), [])
  .option('--runs <count>', 'runs of each', numberBetween(1, 100), 3)
  .option('--scale <factor>', 'multiplies every size and count', numberBetween(0.01, 10), 1)
  .option('-o, --options <a=b,c=d>', 'more mount options for efc-agent', addOptions, {})
  .parse()
  .opts<Plan & { skip: string[] }>();
const isKept = (name: string): boolean => !skip.includes(name);
const plan: Plan = { ...asked, only: asked.only.filter(isKept), systems: asked.systems.filter(isKept) };
const rewritesPage = ['only', 'systems', 'scale', 'options'].every(
  (name) => program.getOptionValueSource(name) === 'default',
);

try {
  // The largest file is held in the memory tier, and again in the mount's kernel pages while there is room.
  const needed = Math.ceil((plan.only.includes('cold-x10') ? 14 : 10) * plan.scale);
  if (freemem() < needed * GiB) throw new Error(`This run needs ${needed} GiB of free memory. Try --scale 0.25.`);
  await checkCanMount();
  using interruption = catchInterruption();
  const { results, failures } = await runScenarios(plan, interruption.signal);
  const tables = `### Targets\n\n${targetsTable(judge(results))}\n\n### Figures\n\n${figuresTable(results)}`;
  console.log(`\n${tables}\n\nTook ${Math.round(performance.now() / 1000)} s.`);
  if (failures.length > 0) throw new Error(failures.join('\n'));
  if (rewritesPage) await writePage(`${PACKAGE_ROOT}/docs`, results, tables, process.argv.slice(2));
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
